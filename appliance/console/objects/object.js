// The page for one object: its facts, its states, who has authority over it, and its history.

import { facts, fill, h, section, when } from "../dom.js";
import { link } from "../router.js";
import { learnNames, shownName } from "../signin.js";
import { badge, callout } from "../widgets.js";
import { objectAuthority } from "./authority.js";
import { diagram } from "./diagram.js";
import { objectHistory } from "./history.js";

// The address of the list as the reader last saw it, for the link back to it.
export const lastList = { href: link("objects") };

export const nameOf = ({ reference, type_name, object }) => reference || `${type_name} …${object.so_id.slice(-8)}`;

export const amountsOf = (summary) => summary.fields.filter((each) => each.is_money);

export const stateBadges = (object) => h("div", { class: "badges" },
  badge(object.current_state, "info"), object.hem_pending && badge("Frozen", "degraded"));

const inWords = (phase) => phase[0] + phase.slice(1).toLowerCase().replaceAll("_", " ");

function overview({ summary, designees, hem_ids }) {
  const { object, fields, type_name } = summary, [amount] = amountsOf(summary);
  return [
    h("div", { class: "object-head" },
      h("div", {}, h("div", { class: "quiet small" }, amount?.label ?? "Type"), h("div", { class: amount ? "figure" : "object-type" }, amount?.text ?? type_name)),
      stateBadges(object)),
    object.hem_pending && callout("degraded", "Agents cannot change this object. It is ",
      h("a", { href: link("waiting", hem_ids.length === 1 ? hem_ids[0] : null) }, "frozen until a human decides"), "."),
    h("div", { class: "columns" },
      facts(fields.filter((each) => each !== amount).map((each) => [each.label, each.text || h("span", { class: "quiet" }, "Empty")])),
      facts([
        ["Type", amount && type_name],
        ["In this state", ["Since ", when(object.state_entered_at), object.sub_phase && [", now at ", object.sub_phase]]],
        ["Phase", inWords(object.current_phase)],
        ["Principal", shownName(object.human_principal_id)],
        ["Designees", designees.length ? designees.map((id, number) => [number > 0 && ", ", shownName(id)]) : null],
        ["Created", when(object.created_at)],
        ["Id", h("code", { class: "quiet" }, object.so_id)],
      ])),
  ];
}

export async function objectPage(view, so_id) {
  const [top, states, problem] = [h("div", { class: "card" }), h("div", {}), h("div", {})];
  let summary;
  const authority = objectAuthority(view, so_id, {
    about: () => nameOf(summary),
    mayRevoke: () => summary.object.human_principal_id === view.party.party_id,
  });
  const history = objectHistory(view, so_id);
  const content = h("div", {}, top, h("div", { class: "columns" },
    h("div", {}, section("Authority", authority.nodes), section("States", states)), section("History", history.nodes)));

  // An object that is unknown, is hidden by the policy or has moved to another kernel is an answer, and not a failure.
  const describe = () => view.kernel.call("LookupService/DescribeObject", { so_id }).catch((error) => {
    if (error.status === 404) return { refusal: "There is no such object, or you may not read it." };
    if (/ the kernel urn:/.test(error.reason)) return { refusal: error.message };
    throw error;
  });

  view.setBack(lastList.href, "Objects");
  await view.live(async () => {
    const reply = await describe();
    fill(problem, reply.refusal && callout("info", reply.refusal));
    content.hidden = Boolean(reply.refusal);
    if (reply.refusal) return;
    ({ summary } = reply);
    await learnNames(view.kernel, [summary.object.human_principal_id, ...reply.designees]);
    view.title = nameOf(summary);
    fill(top, overview(reply));
    fill(states, diagram(JSON.parse(reply.state_machine_json), summary.object.current_state, reply.path));
    await Promise.all([authority.refresh(), history.refresh()]);
  });
  return [problem, content];
}
