// The list of the user's objects. Its search, filters and page are in the address, so that Back returns to the same place.

import { field, fill, h, keyed, when } from "../dom.js";
import { link } from "../router.js";
import { callout, counted, empty, listRow, searchBox } from "../widgets.js";
import { amountsOf, lastList, nameOf, stateBadges } from "./object.js";

const FILTERS = ["q", "type", "state", "frozen"];
const DETAILS = 3, LONGEST = 40;

const shortened = (text) => ([...text].length > LONGEST ? `${[...text].slice(0, LONGEST).join("")}…` : text);

// A row shows a few of the other fields. Those that have a word of the search come first, to show why the object was found.
function row(summary, text) {
  const words = text.toLowerCase().split(/\s+/).filter(Boolean);
  const misses = (each) => !words.some((word) => each.text.toLowerCase().includes(word));
  const others = summary.fields.filter((each) => !each.is_money && each.text !== summary.reference);
  const details = others.sort((one, other) => misses(one) - misses(other)).slice(0, DETAILS);
  return listRow({
    href: link("objects", summary.object.so_id),
    title: nameOf(summary),
    detail: [
      h("div", { class: "fields" }, details.map((each, index) => [index > 0 && " · ", each.label, ": ", shortened(each.text)])),
      h("div", { class: "origin" }, summary.type_name, " · ", when(summary.object.created_at)),
    ],
    aside: [amountsOf(summary).slice(0, 1).map((each) => h("div", { class: "amount" }, each.text)), stateBadges(summary.object)],
  });
}

// Returns how many of the matches of the text pass these filters.
function total(counts, { type, state, frozen }) {
  const passing = counts.filter((each) => (!type || each.so_type_id === type) && (!state || each.state === state));
  return passing.reduce((sum, each) => sum + (frozen === "yes" ? each.frozen : each.objects - (frozen === "no" ? each.frozen : 0)), 0);
}

function typeNames(counts) {
  const names = new Map(counts.map((each) => [each.so_type_id, each.type_name]));
  const isShared = (name) => [...names.values()].filter((each) => each === name).length > 1;
  return [...names].map(([id, name]) => [id, isShared(name) ? `${name}, ${id}` : name]);
}

export async function objectsPage(view) {
  const asked = () => Object.fromEntries(view.query);
  const choose = (changes) => {
    view.setQuery({ ...changes, page: "" });
    view.refresh();
  };
  const select = (name) => h("select", { change: ({ target }) => choose({ [name]: target.value }) });
  const selects = { type: select("type"), state: select("state"), frozen: select("frozen") };
  const [summary, note] = [h("p", { class: "quiet small", role: "status" }), h("div", {})];
  const [list, paging] = [h("ul", { class: "list objects" }), h("div", { class: "actions" })];
  let shown;

  // Each option says how many objects it would leave.
  function showOptions(name, any, options, { counts, counts_are_minimums }) {
    const chosen = asked()[name] ?? "", all = new Map([["", any], ...options]);
    if (!all.has(chosen)) all.set(chosen, chosen);
    fill(selects[name], [...all].map(([value, text]) => h("option", { value }, text,
      value && ` (${total(counts, { ...asked(), [name]: value }).toLocaleString("en")}${counts_are_minimums ? "+" : ""})`)));
    selects[name].value = chosen;
  }

  function showFilters(reply) {
    const states = reply.counts.filter((each) => !asked().type || each.so_type_id === asked().type);
    showOptions("type", "All", typeNames(reply.counts), reply);
    showOptions("state", "All", states.map((each) => [each.state, each.state]), reply);
    showOptions("frozen", "All", [["yes", "Yes"], ["no", "No"]], reply);
  }

  async function search({ q = "", type, state, frozen, page, everyone }) {
    const request = { text: q, so_type_id: type, state, frozen: { yes: true, no: false }[frozen], page, as_auditor: Boolean(everyone) };
    try {
      return await view.kernel.call("LookupService/SearchObjects", request);
    } catch (error) {
      if (![400, 404].includes(error.status)) throw error;
      return { objects: [], counts: [], refusal: error.message };
    }
  }

  await view.live(async () => {
    const [address, query] = [String(view.query), asked()];
    const reply = await search(query);
    // The refresh that follows shows the newer search.
    if (address !== String(view.query)) return;
    const isFiltered = FILTERS.some((name) => query[name]);
    const count = Math.max(total(reply.counts, query), reply.objects.length);
    lastList.href = link("objects", null, query);
    keyed(list, reply.objects, { key: (each) => each.object.so_id, make: (each) => row(each, query.q ?? ""), settle: shown !== address });
    shown = address;
    showFilters(reply);
    fill(summary, count > 0 && [reply.counts_are_minimums && "At least ", counted(count, "object"), isFiltered && " found", ", newest first"],
      (isFiltered || reply.refusal) && [count > 0 && " · ", h("a", { href: link("objects") }, "Show all objects")]);
    fill(note, reply.refusal ? callout("failed", reply.refusal) : !reply.objects.length && (isFiltered || query.page
      ? empty("No object matches", "The search finds whole words, so type each word in full.")
      : empty("No objects", "You are not the principal or a designee of any object.")));
    const pageLink = (page, text) => h("a", { class: "button plain", href: link("objects", null, { ...query, page }) }, text);
    fill(paging, query.page && pageLink("", "Newest"), reply.next_page && pageLink(reply.next_page, "Older"));
  });

  const isBoth = ["ROLE_AUDITOR", "ROLE_HUMAN_PRINCIPAL"].every((role) => view.party.roles.includes(role));
  const change = ({ target }) => choose({ everyone: target.checked ? "yes" : "" });
  return [
    h("div", { class: "toolbar object-filters" },
      searchBox("Search", asked().q, (q) => choose({ q }), "Reference, amount, any field or id"),
      field("Type", selects.type), field("State", selects.state), field("Frozen", selects.frozen)),
    h("p", { class: "hint" }, "Finds whole words in any field, in upper or lower case. Type an amount with its decimals, such as 250.00."),
    isBoth && h("label", {}, h("input", { type: "checkbox", checked: Boolean(asked().everyone), change }), "Everyone's objects, as an auditor"),
    summary, note, list, paging,
  ];
}
