// The inbox, which lists the escalations that wait for the user.
//
// A refresh never moves or removes a row. A new request goes last, and one that has ended says so, until the reader asks for
// the list to be sorted again.

import { fill, h, keyed } from "../dom.js";
import { link } from "../router.js";
import { counted, empty, searchBox } from "../widgets.js";
import { requestPage } from "./request.js";
import { agentOf, amountsOf, askedOf, deadlineOf, isHeld, nameOf, requestOf, standingOf } from "./summary.js";

const PAGE_SIZE = 25;
// The kernel keeps at most this many rows current in one call.
const MAX_ROWS = 100;

// The address of the inbox with the filters that the reader last used.
let lastInbox = link("waiting");

export const escalationsPage = (view, hem_id) => (hem_id ? requestPage(view, hem_id, lastInbox) : inboxPage(view));

const countOf = ({ total, total_is_minimum }) => total > 0 && `${total.toLocaleString("en")}${total_is_minimum ? "+" : ""}`;

// If the kernel can count only the requests on a page, this counts the same page as the inbox.
export async function countWaiting(kernel) {
  const read = (page_size) => kernel.call("EscalationService/ListInbox", { page_size });
  const reply = await read(1);
  return countOf(reply.total_is_minimum ? await read(PAGE_SIZE) : reply);
}

function row(summary, party_id) {
  const [tone, standing] = summary.isHidden ? ["neutral", "No longer open to you"] : standingOf(summary, party_id);
  const asked = askedOf(summary), agent = agentOf(summary);
  return h("li", { class: (summary.resolution || summary.isHidden) && "ended" },
    h("a", { class: "row-title", href: link("waiting", summary.hem_id) }, nameOf(summary)),
    h("div", { class: "amount" }, amountsOf(summary)),
    h("div", { class: "row-detail" }, isHeld(summary) ? requestOf(summary) : [asked, agent && [" · ", agent]]),
    h("div", { class: `standing ${tone}` }, standing),
    h("div", { class: "due" }, !summary.isHidden && deadlineOf(summary)));
}

async function inboxPage(view) {
  const { kernel, party } = view;
  let rows = [], sorts = true;
  const refreshSorted = () => {
    sorts = true;
    return view.refresh();
  };
  const list = h("ul", { class: "list inbox" }), count = h("p", { id: "inbox-count", "aria-live": "polite" });
  const none = h("div"), pages = h("div", { class: "actions" });
  const sort = h("button", { class: "plain", click: () => refreshSorted().then(() => list.querySelector("a")?.focus()) }, "Sort again");
  const search = searchBox("Search", view.query.get("q") ?? "", (q) => {
    view.setQuery({ q, after: "" });
    refreshSorted();
  }, "Reference, amount, agent or action");

  await view.live(async () => {
    const query = view.query, [q, after] = [query.get("q") ?? "", query.get("after") ?? ""];
    const reply = await kernel.call("EscalationService/ListInbox",
      { search: q, page_size: PAGE_SIZE, page_token: after, hem_ids: sorts ? [] : rows.map((each) => each.hem_id) });
    // The reader has typed on, and the refresh for that search follows.
    if (query !== view.query) return;
    const latest = new Map([...reply.escalations, ...reply.others].map((each) => [each.hem_id, each]));
    const kept = sorts ? [] : rows.map((each) => latest.get(each.hem_id) ?? { ...each, isHidden: true });
    const added = reply.escalations.filter(({ hem_id }) => !kept.some((each) => each.hem_id === hem_id));
    [rows, sorts] = [[...kept, ...added].slice(0, MAX_ROWS), false];
    keyed(list, rows, { key: (each) => each.hem_id, make: (each) => row(each, party.party_id), settle: true });

    const isSorted = String(rows.map((each) => each.hem_id)) === String(reply.escalations.map((each) => each.hem_id));
    const total = `${reply.total_is_minimum ? "At least " : ""}${counted(reply.total, "request")}`;
    sort.classList.toggle("withdrawn", isSorted);
    fill(count, h("b", { class: "when-fresh" }, total, q ? " found" : " waiting"), h("b", { class: "when-stale" }, "Number not known"),
      " ", h("span", { class: isSorted ? "quiet" : "degraded" }, isSorted ? "Most urgent first" : "The list has changed"));
    fill(none, rows.length === 0 && (q ? empty("No request matches", "The search finds whole words, so type each word in full.")
      : after ? empty("No more requests", "The others are on earlier pages.")
        : empty("Nothing waits for you", "A new request appears here by itself.")));
    fill(pages, after && h("a", { class: "button plain", href: link("waiting", null, { q }) }, "First page"),
      reply.next_page_token && h("a", { class: "button plain", href: link("waiting", null, { q, after: reply.next_page_token }) }, "Next page"));
    if (!q && !after && view.isOpen) view.setCount(countOf(reply));
    lastInbox = link("waiting", null, { q, after });
  });
  return [h("div", { class: "toolbar" }, search), h("div", { class: "inbox-head" }, count, sort), list, none, pages];
}
