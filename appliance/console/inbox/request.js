// The page of one escalation. It leads with the kernel's facts, and the agent's own words come after them.
//
// The facts never change, so they are drawn once, and a decision signs the hash of exactly those. A refresh changes only the
// status line, the approvals and the decisions so far, each in its own place.

import { facts, fill, h, quote, section, when } from "../dom.js";
import { link } from "../router.js";
import { learnNames, shownName } from "../signin.js";
import { callout, counted, duration } from "../widgets.js";
import { argumentsPanel } from "./arguments.js";
import { decisionPanel } from "./decision.js";
import { amountsOf, askedOf, deadlineOf, endingOf, isHeld, nameOf, requestOf, standingOf } from "./summary.js";

const REVERSIBILITY = {
  tentative: "Yes: it is tentative",
  compensable: "Only by a compensating action",
  irreversible: "No: it is irreversible",
};

// A string is quoted, because an agent may have written it.
const written = (value, text) => h("bdi", {}, text ?? (value == null ? "(none)" : JSON.stringify(value)));

function factRow(fact) {
  const before = written(fact.value, fact.text);
  if (!("new_value" in fact || "new_text" in fact)) return [fact.label, before];
  return [fact.label, [h("del", {}, before), " → ", h("ins", {}, written(fact.new_value, fact.new_text))]];
}

// The bundle's labels have their own lists, so that none can pass for one of the console's.
const group = (title, list) => list.length > 0 && [h("h3", {}, title), facts(list.map(factRow))];

function factsCard(request, reply, wholeArguments, heading) {
  const { summary } = reply, { call, facts: shown } = request;
  const fields = shown ? group("The object's fields", shown.fields) : group("The object's current fields", JSON.parse(reply.fields_json));
  const inputs = [shown && group("Declared arguments", shown.arguments),
    wholeArguments && [h("h3", {}, "All arguments, as the agent wrote them"), wholeArguments]];
  const reasons = isHeld(summary) && shown ? shown.rationales : request.rationales;
  return h("section", { class: "facts" }, heading,
    reasons.filter(Boolean).map((each) => h("p", {}, each)),
    call && !summary.new_state ? [inputs, fields] : [fields, inputs],
    h("h3", {}, isHeld(summary) ? "Request" : "Incident"),
    facts([
      ["State", [request.current_state, summary.new_state && [" → ", h("b", {}, summary.new_state)]]],
      ["Agent", summary.agent && [summary.agent, shown?.delegated_by.toReversed().map((each) => [", through ", each])]],
      ["Acts for", shown?.principal],
      ["Session", isHeld(summary) ? null : summary.session_id && h("code", {}, summary.session_id)],
      ["Cost", call && (summary.cost || "Nothing")],
      ["Can be undone", call && (REVERSIBILITY[call.reversibility] ?? call.reversibility)],
    ]),
    shown && group("Limits used at the time, including this request", shown.counters));
}

const budgetCard = (budget) => budget && section("The agent's budget", facts([
  ["Limit", budget.limit], ["Used so far", budget.used], ["Left before this call", budget.left],
]));

const isApproved = ({ resolution }) => resolution.startsWith("APPROVE");

// The approval that ends a request is its last step, and is not in `approved_by`.
const approversOf = ({ summary, steps }) => [...new Set([...summary.approved_by, ...(isApproved(summary) ? [steps.at(-1).party_id] : [])])];

const listOf = (ids) => ids.map((id, at) => [at > 0 && (at === ids.length - 1 ? " and " : ", "), shownName(id)]);

function approvalsOf({ approvers }, reply) {
  const { kind, approvals_missing, resolution } = reply.summary, needs = resolution ? "Needed" : "Needs";
  if (!approvers) return facts([[needs, "1 from the principal or a designee"]]);
  const quorums = approvers.quorums.map(({ group: name, count = 1, exclude_principal }) =>
    [count, `from the group ${name}${exclude_principal ? " (not the principal)" : ""}`]);
  const parts = approvers.designation_chain ? [...quorums, [1, "from the principal or a designee"]] : quorums;
  const needed = parts.reduce((sum, [count]) => sum + count, 0);
  const names = approversOf(reply), given = resolution ? Math.min(names.length, needed) : needed - approvals_missing;
  const ending = resolution && !isApproved(reply.summary) ? `${endingOf(kind, resolution)} with ` : "";
  return facts([
    [needs, parts.map((each) => each.join(" ")).join(" and ")],
    ["Progress", `${ending}${given} of ${counted(needed, "approval")}`],
    ["Approved by", names.length ? listOf(names) : resolution ? null : "Nobody yet"],
  ]);
}

function claimsCard({ idp }) {
  if (!idp?.reasoning_basis && !idp?.declared_goal) return null;
  return h("section", { class: "claims" }, h("h2", {}, "What the agent claims"),
    h("p", { class: "hint" }, "The agent wrote this. The kernel has not verified it."),
    facts([
      ["Goal", quote(idp.declared_goal?.description)],
      ["Reason", quote(idp.reasoning_basis?.description)],
      ["Confidence", idp.confidence_level == null ? null : `${Math.round(idp.confidence_level * 100)}%`],
    ]));
}

const isRefusal = (step) => step.event_type === "HEM_DECISION_REFUSED";

// `who` is given if the step completes the approvals of several people.
function stepInWords(kind, step, who = shownName(step.party_id)) {
  const { event_type, decision, detail } = step;
  if (event_type === "HEM_TIMEOUT") return ["No answer in time from ", shownName(detail)];
  if (isRefusal(step)) return ["A prohibition refused the approval by ", who, ": ", detail];
  if (decision === "WITHDRAWN") return "Withdrawn: its authority ended, or it was replaced";
  if (decision === "DEFER") return [`Deferred for ${duration(detail * 1000)} by `, who];
  const how = { REDIRECT: [" to ", detail], APPROVE_WITH_CONSTRAINTS: " with constraints" }[decision];
  return [endingOf(kind, decision), how, who && [kind === "OUTCOME_UNKNOWN" ? ", says " : " by ", who]];
}

const stepsCard = ({ summary, steps }) => steps.length > 0 && section(summary.resolution ? "Decisions" : "Decisions so far", h("ol", { class: "rows" },
  steps.map((step) => h("li", {}, h("div", {}, stepInWords(summary.kind, step)), quote(step.rationale),
    step.decision === "APPROVE_WITH_CONSTRAINTS" && !isRefusal(step) && h("pre", {}, step.detail),
    h("div", { class: "quiet" }, when(step.occurred_at), ` · entry ${step.log_index}`)))));

function statusOf(request, reply, party_id) {
  const { summary, steps, permit, denial, escalation } = reply;
  if (summary.resolution) {
    const ending = stepInWords(summary.kind, steps.at(-1), isApproved(summary) ? listOf(approversOf(reply)) : undefined);
    if (denial && isApproved(summary)) return ["failed", [ending, ", but then denied: ", denial.deny_reason]];
    return [permit ? "ok" : "neutral", [ending, permit && [". The object became ", permit.new_state]]];
  }
  const [tone, standing] = standingOf(summary, party_id);
  if (tone !== "info") return [tone, standing];
  if (!request.available_decisions.includes("APPROVE")) return ["failed", "Cannot be approved: the policy denies it"];
  const isAsked = escalation.available_decisions.includes("APPROVE") || summary.approved_by.includes(party_id);
  return [tone, isAsked ? standing : `${standing} from others`];
}

function identifiersCard(request, { summary, may_read_object }) {
  return section("References", facts([
    ["Object", may_read_object ? h("a", { href: link("objects", summary.so_id) }, summary.type_name, " and its history") : h("code", {}, summary.so_id)],
    ["Raised", when(request.occurred_at)],
    ["Reason codes", h("code", {}, request.trigger_detail.join(", "))],
    ["Request id", h("code", {}, summary.hem_id)],
  ]));
}

export async function requestPage(view, hem_id, inbox) {
  const { kernel, party } = view;
  const read = () => kernel.call("EscalationService/GetEscalation", { hem_id });
  view.setBack(inbox, "Waiting for you");
  view.title = "Request";
  let first;
  try {
    first = await read();
  } catch (error) {
    if (error.status !== 404) throw error;
    return callout("info", "There is no such request, or it is not open to ", shownName(party.party_id), ".");
  }
  const request = JSON.parse(first.escalation.request.json), { summary } = first;
  view.title = [summary.amounts.length > 0 && [h("span", { class: "figure" }, amountsOf(summary)), " "],
    h("span", { class: "subject" }, nameOf(summary))];

  const [status, approvals, budget, steps] = [h("div", { id: "request-status" }), h("div"), h("div"), h("div")];
  const heading = h("h2");
  const whole = request.call && argumentsPanel(kernel, request);
  const decision = decisionPanel(view, request, first, read);

  async function show(reply) {
    await learnNames(kernel, [...reply.summary.approved_by, ...reply.steps.map((each) => each.party_id || each.detail)]);
    const isShown = !whole || (await whole.load(reply.summary));
    const [tone, text] = statusOf(request, reply, party.party_id), { timeout_at, resolution } = reply.summary;
    fill(status, h("div", { class: `callout ${tone}` }, h("p", { "aria-live": "polite" }, text, "."),
      !resolution && h("p", { class: "deadline" }, timeout_at && h("span", {}, "Decide by ", when(timeout_at), " "), deadlineOf(reply.summary))));
    fill(heading, isHeld(summary) ? requestOf(reply.summary) : askedOf(summary));
    fill(approvals, isHeld(summary) && section("Approvals", approvalsOf(request, reply)));
    if (reply.budget) fill(budget, budgetCard(reply.budget));
    fill(steps, stepsCard(reply));
    decision.update(reply, isShown);
  }

  await show(first);
  view.repeat(async () => show(await read()));
  return h("div", { class: "request" }, status, h("div", { class: "request-columns" },
    h("div", {}, factsCard(request, first, whole?.node, heading), budget, approvals, claimsCard(request)),
    h("div", {}, decision.node, steps, identifiersCard(request, first))));
}
