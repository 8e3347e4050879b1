// The components that pages share. console.css lists the classes for layout, lists and buttons.

import { field, h } from "./dom.js";

const SEARCH_DELAY_MS = 250;
const URGENT_MINUTES = 60;

// `kind` is "ok", "degraded", "failed", "info" or "neutral". A page that is out of date shows "ok" in grey.
export const badge = (text, kind = "neutral") => h("span", { class: `badge ${kind}` }, text);

// A paragraph that stands out. `kind` is as for a badge.
export const callout = (kind, ...children) => h("p", { class: `callout ${kind}` }, children);

// Says that a list is empty. A page that is out of date says that it does not know instead.
export const empty = (title, hint) => h("div", { class: "empty" },
  h("p", { class: "when-fresh" }, h("b", {}, title), hint),
  h("p", { class: "when-stale" }, h("b", {}, "Not known"), "The console could not refresh this list."));

// One row of a `<ul class="list">`. With `href`, the title is a link that covers the row.
export const listRow = ({ href, title, detail, aside }) => h("li", {},
  h("div", { class: "row-main" },
    href ? h("a", { class: "row-title", href }, title) : h("span", { class: "row-title" }, title),
    detail && h("div", { class: "row-detail" }, detail)),
  aside && h("div", { class: "row-aside" }, aside));

export const counted = (number, noun, plural = `${noun}s`) =>
  `${Number(number).toLocaleString("en")} ${Number(number) === 1 ? noun : plural}`;

// Writes a length of time in its two largest units, rounded down, such as "3 h 20 min".
export function duration(milliseconds) {
  const seconds = Math.floor(Math.abs(milliseconds) / 1000);
  const [days, hours, minutes] = [seconds / 86400, (seconds / 3600) % 24, (seconds / 60) % 60].map(Math.floor);
  if (days) return counted(days, "day") + (hours ? ` ${hours} h` : "");
  if (hours) return `${hours} h` + (minutes ? ` ${minutes} min` : "");
  return minutes ? `${minutes} min` : `${seconds} s`;
}

function showTimeLeft(node) {
  const left = new Date(node.dateTime) - Date.now();
  const text = left <= 0 ? "Overdue" : left < 60_000 ? "Under 1 min left" : `${duration(left)} left`;
  if (node.textContent !== text) node.textContent = text;
  node.className = `badge time-left ${left <= 0 ? "failed" : left < URGENT_MINUTES * 60_000 ? "degraded" : "neutral"}`;
  return node;
}

// A badge that counts down to a deadline by itself.
export const timeLeft = (deadline) => showTimeLeft(h("time", { datetime: deadline, title: new Date(deadline).toLocaleString() }));

setInterval(() => document.querySelectorAll("time.time-left").forEach(showTimeLeft), 5000);

// A search box that calls `search(text)` on Enter, and when the typing pauses.
export function searchBox(label, value, search, placeholder) {
  let timer;
  const run = (event) => {
    event?.preventDefault();
    clearTimeout(timer);
    if (box.isConnected) search(box.value.trim());
  };
  const input = () => {
    clearTimeout(timer);
    timer = setTimeout(run, SEARCH_DELAY_MS);
  };
  const box = h("input", { type: "search", dir: "auto", value, placeholder, maxlength: 200, input });
  return h("form", { role: "search", submit: run }, field(label, box));
}

// Asks before a step that cannot be undone, and resolves to whether the user agreed. `body` may have fields, which must be valid
// before the user can agree. Cancel, Escape and leaving the page all resolve to false.
export function confirmation({ title, body, confirm, danger = false }) {
  return new Promise((resolve) => {
    const submit = (event) => {
      event.preventDefault();
      dialog.close("confirmed");
    };
    const close = () => {
      dialog.remove();
      resolve(dialog.returnValue === "confirmed");
    };
    const dialog = h("dialog", { "aria-labelledby": "dialog-title", "aria-describedby": "dialog-body", close },
      h("form", { submit },
        h("h2", { id: "dialog-title" }, title),
        h("div", { id: "dialog-body" }, body),
        // Cancel comes first, so that it has the focus and a second press of Enter confirms nothing.
        h("div", { class: "actions" },
          h("button", { type: "button", class: "plain", click: () => dialog.close() }, "Cancel"),
          h("button", { class: danger && "danger" }, confirm))));
    document.body.append(dialog);
    dialog.showModal();
  });
}
