// Shows the kernel's facts about a held request, and computes the hash that a decision signs.

import { facts, h } from "./dom.js";
import { sha256, utf8 } from "./key.js";

// RFC 8785, which takes its forms of strings and numbers from JSON.stringify.
function canonical(value) {
  if (Array.isArray(value)) return `[${value.map(canonical).join(",")}]`;
  if (value === null || typeof value !== "object") return JSON.stringify(value);
  return `{${Object.keys(value).sort().map((name) => `${JSON.stringify(name)}:${canonical(value[name])}`).join(",")}}`;
}

export const hashOf = (shown) => sha256(utf8(canonical(shown)));

// A string is quoted, because an agent may have written it.
const written = (value, text) => h("bdi", {}, text ?? (value == null ? "(none)" : JSON.stringify(value)));

const row = (fact) =>
  [fact.label, [written(fact.value, fact.text), "new_value" in fact && [" → ", written(fact.new_value, fact.new_text)]]];

// The bundle's labels have their own lists, so that none can pass for one of the console's.
const group = (title, list) => list.length > 0 && [h("h3", {}, title), facts(list.map(row))];

export const factsOf = (shown) => h("div", { class: "request" },
  group("Arguments", shown.arguments),
  group([shown.type_name, shown.reference != null && [" ", written(shown.reference)]], shown.fields),
  group("Totals with this request", shown.counters));

// Returns the nodes that say who must approve and who has. There are none if the principal or a designee decides alone.
export function progress({ approvers }, { approved_by, approvals_missing }) {
  if (!approvers) return [];
  const quorums = approvers.quorums.map(({ group: name, count = 1, exclude_principal }) =>
    [count, `from the group ${name}${exclude_principal ? " (not the principal)" : ""}`]);
  const parts = approvers.designation_chain ? [...quorums, [1, "from the principal or a designee"]] : quorums;
  const needed = parts.reduce((sum, [count]) => sum + count, 0);
  return [h("h3", {}, "Approvals"), facts([
    ["Progress", `${needed - approvals_missing} of ${needed} approval${needed > 1 ? "s" : ""}`],
    ["Needs", parts.map((each) => each.join(" ")).join(" and ")],
    ["Approved by", approved_by.join(", ") || "Nobody yet"],
  ])];
}
