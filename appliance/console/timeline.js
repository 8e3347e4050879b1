// Shows an object's history, newest first.

import { action, h, quote, when } from "./dom.js";
import { unlessHidden } from "./kernel.js";

// `last` is a number of log entries. Only about half of them appear in the history.
export async function timeline(kernel, so_id, last) {
  const replies = await unlessHidden(kernel.call("GovernanceService/ReadStream", { so_id, last, in_words: true }));
  if (!replies) return h("p", { class: "quiet" }, "The policy does not let you read this object's history.");
  const rows = replies.reverse().map(({ entry, telling }) => h("li", {},
    h("div", { class: telling.kind }, telling.summary),
    telling.facts.length > 0 && h("div", {}, telling.facts.map((fact, number) => [number > 0 && " · ", h("bdi", {}, fact)])),
    telling.approvers.length > 0 && h("div", { class: "human" }, `Approved by ${telling.approvers.join(", ")}`),
    quote(telling.quotation),
    h("div", { class: "quiet" }, telling.actor, " · ", when(telling.occurred_at), ` · entry ${entry.log_index}`)));
  const complete = replies.at(-1)?.entry.event_type === "SO_CREATED" || last > 10_000;
  const more = action(async () => {
    const longer = await timeline(kernel, so_id, last * 4);
    list.replaceWith(longer);
    longer.focus({ preventScroll: true });
  });
  const list = h("div", { tabindex: -1 },
    h("ol", { class: "rows" }, rows), !complete && h("button", { class: "plain", click: more }, "Show earlier"));
  return list;
}
