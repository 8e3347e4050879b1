// Builds the page from nodes. No string is ever parsed as markup.
//
// - `h(tag, attributes, ...children)` makes an element. An attribute that is a function is an event listener. Children may be
//   nested arrays, and null, false and "" are left out.
// - Each string has its hidden characters marked, and one with right-to-left text is isolated from its neighbours. Pass a
//   user's text as a child of its own, as in `[name, " asks for ", amount]`, and not inside a template string.
// - `fill` and `keyed` update the page in place, so that a refresh keeps the reader's focus, selection and position.
// - `action` wraps a handler that calls the kernel. Its errors appear on the page where it started.
// widgets.js has the dialog, badges and other components.

import { currentPath } from "./router.js";
import { hasRightToLeft, visible } from "./text.js";

// These elements can hold only text.
const TEXT_ONLY = ["option", "textarea", "text", "tspan", "title"];
const listening = new WeakSet();
const keys = new WeakMap();

function nodesFor(parent, children) {
  const shown = children.flat(Infinity).filter((child) => child != null && child !== false && child !== "");
  return shown.map((child) => {
    if (child instanceof Node) return child;
    const text = new Text(visible(child));
    if (!hasRightToLeft(text.data) || [...TEXT_ONLY, "bdi", "q", "pre"].includes(parent.localName)) return text;
    return h("bdi", {}, text);
  });
}

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") {
      node.addEventListener(name, value);
      listening.add(node);
    } else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...nodesFor(node, children));
  return node;
}

export const h = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Makes `old` look like `wanted`, and returns the one that stays. A control is never reused, because it may act on another item.
function morph(old, wanted) {
  const isControl = (node) => listening.has(node) || ["input", "select", "textarea"].includes(node.localName);
  if (old === wanted) return old;
  if (old.nodeName !== wanted.nodeName || isControl(old) || isControl(wanted)) {
    old.replaceWith(wanted);
    return wanted;
  }
  if (old instanceof Text) {
    if (old.data !== wanted.data) old.data = wanted.data;
    return old;
  }
  for (const name of old.getAttributeNames()) if (!wanted.hasAttribute(name) && name !== "open") old.removeAttribute(name);
  for (const { name, value } of wanted.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  fill(old, [...wanted.childNodes]);
  return old;
}

// Gives `node` these children, and changes only what differs. The children are a description, so keep no reference to them.
// Make forms and buttons once, outside the part that is filled, because a new control replaces the old one.
export function fill(node, ...children) {
  const [old, wanted] = [[...node.childNodes], nodesFor(node, children)];
  wanted.forEach((child, index) => (old[index] ? morph(old[index], child) : node.append(child)));
  for (const extra of old.slice(wanted.length)) if (!wanted.includes(extra)) extra.remove();
  return node;
}

function inUse(node) {
  const selection = getSelection();
  const pointedAt = matchMedia("(hover: hover)").matches && node.matches(":hover");
  return pointedAt || node.matches(":has(:focus-visible)") || (!selection.isCollapsed && node.contains(selection.anchorNode));
}

// Keeps one child of `parent` for each item. `key(item)` identifies the item, and `make(item)` builds its element. An element
// that exists is updated in place, by `update(element, item)` if that is given, which a row that has a form needs.
//
// While the reader points at the list, or has the keyboard's focus or a selection in it, no row moves: a new one goes last,
// and one that has left stays, with the class "gone". Pass `settle: true` if the reader asked for the change, as in a search.
export function keyed(parent, items, { key, make, update, settle = false }) {
  const old = new Map([...parent.children].map((node) => [keys.get(node), node]));
  const holding = !settle && inUse(parent);
  const rows = items.map((item) => {
    let node = old.get(key(item));
    old.delete(key(item));
    if (!node) parent.append((node = make(item)));
    else if (update) update(node, item);
    else node = morph(node, make(item));
    node.classList.remove("gone");
    keys.set(node, key(item));
    return node;
  });
  for (const node of old.values()) holding ? node.classList.add("gone") : node.remove();
  if (!holding) rows.forEach((node, index) => parent.children[index] === node || parent.children[index].before(node));
  return parent;
}

export const quote = (text) => text && h("q", { dir: "auto" }, text);

const DATE_AND_TIME = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });

export const when = (time) => h("time", { datetime: time, title: time }, DATE_AND_TIME.format(new Date(time)));

let hints = 0;

// A labelled control. `hint` is shown below it, for example to give a sample value.
export function field(label, control, hint) {
  const labelled = h("label", {}, h("span", {}, label), control);
  if (!hint) return labelled;
  control.setAttribute("aria-describedby", `hint-${++hints}`);
  return h("div", { class: "field" }, labelled, h("p", { class: "hint", id: `hint-${hints}` }, hint));
}

// A card with a heading.
export const section = (title, ...children) => h("section", {}, h("h2", {}, title), children);

// Renders name and value pairs, omitting those without a value.
export const facts = (pairs) =>
  h("dl", {}, pairs.map(([name, value]) => value != null && value !== "" && [h("dt", {}, name), h("dd", {}, value)]));

// The result that each page shows, by the page's path.
const notices = new Map();

export function showNotice() {
  const notice = notices.get(currentPath());
  document.getElementById("notice").replaceChildren(...(notice ? [notice] : []));
}

// Shows a result on the page at `path` until the reader leaves that page. `kind` is "ok", "degraded" or "failed".
// Pages use `view.notify`, which passes their own path.
export function notify(content, kind = "ok", path = currentPath()) {
  if (content) notices.set(path, h("p", { class: `callout ${kind}` }, content));
  else notices.delete(path);
  if (path === currentPath()) showNotice();
}

// Wraps an event handler so that it ignores events while it is running, and displays any error.
export function action(work) {
  let running = false;
  return async (event) => {
    event.preventDefault();
    if (running) return;
    const [button, path] = [event.submitter ?? event.currentTarget, currentPath()];
    running = true;
    notify("");
    button.setAttribute("aria-disabled", "true");
    try {
      await work(event);
    } catch (error) {
      notify(error.message, error.outcomeUnknown ? "degraded" : "failed", path);
    } finally {
      running = false;
      button.removeAttribute("aria-disabled");
    }
  };
}
