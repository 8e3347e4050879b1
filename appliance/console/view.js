// The contract between the console and a page.
//
// A page is `async (view) => nodes`. It makes its containers and forms once, and then calls `await view.live(refresh)`, where
// `refresh` reads from the kernel and updates the containers with `fill` or `keyed`. If the page throws, the console shows the
// error and opens the page again a few seconds later.
//
//   view.kernel, view.party   The connection (see kernel.js), and the user as `{ party_id, roles }`.
//   view.id, view.query       The decoded id and the URLSearchParams from #NAME/ID?QUERY.
//   view.setQuery({ q })      Changes filters in the address, so that Back and a reload keep them. "" removes one.
//   view.memory               An object that is still there after Back, for example for the number of rows shown.
//   view.title = nodes        Sets the heading, at any time.
//   view.setBack(href, text)  Shows a link above the heading, to the list that the page belongs to.
//   view.live(refresh)        Runs `refresh` now, and then every few seconds. Two refreshes never run at once.
//   view.refresh()            Refreshes now, after a change or a new filter. It never rejects.
//   view.notify(nodes, kind)  Shows a result on this page and no other. It should name its object.
//   view.go(href, nodes)      Opens another page, with a result if one is given. It does nothing once the reader has left.
//   view.setCount(text)       Sets the count beside this page's name in the navigation.
//   view.mayOpen(name)        Whether the user has the role for another page, such as "agents".
//   view.render({ anew })     Builds the page again. With `anew`, it first finds out again who the user is.
//
// `refresh` must let errors through. The page is then marked as out of date until a refresh succeeds: green turns grey, elements
// of the class "when-fresh" are hidden, and those of the class "when-stale" appear. The same happens if a refresh is overdue.

import { fill, h, notify } from "./dom.js";
import { currentMemory, currentPath, link, parse, replaceAddress } from "./router.js";

export const REFRESH_MS = 4000;
const OVERDUE_MS = 12_000;
// A tab that was hidden is out of date too. It gets this long to refresh before the warning appears.
const GRACE_MS = 1500;

const element = (id) => document.getElementById(id);
const clocks = () => ({ wall: Date.now(), steady: performance.now() });
// The steady clock stops while the computer sleeps, and the wall clock can be set back.
const since = ({ wall, steady }) => Math.max(Date.now() - wall, performance.now() - steady);

export class View {
  #refreshes = [];
  #running = Promise.resolve();
  #queued = null;
  #timer;
  #watchdog;
  #updated = null;
  #asked = null;
  #failure = null;
  #onFailure;
  #path = currentPath();
  isOpen = true;
  memory = currentMemory();

  // `onFailure` is told of each refresh that fails.
  constructor(onFailure) {
    const { id, query } = parse();
    Object.assign(this, { id, query });
    this.#onFailure = onFailure;
    this.setBack(null);
    this.#showFreshness();
  }

  set title(content) {
    if (this.isOpen) document.title = `${fill(element("title"), content).textContent} · soos-gec`;
  }

  setBack(href, text) {
    if (this.isOpen) Object.assign(fill(element("back"), text), { href: href ?? "", hidden: !href });
  }

  setQuery(changes) {
    const { name, id } = parse(this.#path);
    const address = link(name, id, { ...Object.fromEntries(this.query), ...changes });
    this.query = parse(address).query;
    if (this.isOpen) replaceAddress(address);
  }

  notify(content, kind) {
    notify(content, kind, this.#path);
  }

  go(href, content, kind) {
    if (content) notify(content, kind, this.isOpen ? currentPath(href) : this.#path);
    if (this.isOpen) location.hash = href;
  }

  async live(refresh) {
    await refresh();
    this.repeat(refresh);
  }

  // As `live`, for a page that has already loaded its content.
  repeat(refresh) {
    this.#refreshes.push(refresh);
  }

  // Starts the refreshes, once the page is on the screen.
  start() {
    this.#updated = clocks();
    this.#showFreshness();
    this.#schedule();
    this.#watchdog = setInterval(() => this.#showFreshness(), 1000);
  }

  close() {
    this.isOpen = false;
    clearTimeout(this.#timer);
    clearInterval(this.#watchdog);
  }

  refresh() {
    this.#showFreshness();
    // A refresh that is under way may have read the state from before the caller's change, so another one follows it.
    this.#queued ??= this.#running = this.#running.then(() => {
      this.#queued = null;
      return this.#refreshOnce();
    });
    return this.#queued;
  }

  async #refreshOnce() {
    if (!this.isOpen) return;
    clearTimeout(this.#timer);
    this.#asked = clocks();
    const results = await Promise.allSettled(this.#refreshes.map(async (refresh) => refresh()));
    this.#asked = null;
    if (!this.isOpen) return;
    this.#failure = results.find((each) => each.status === "rejected")?.reason;
    if (this.#failure) this.#onFailure(this.#failure);
    else this.#updated = clocks();
    this.#showFreshness();
    this.#schedule();
  }

  // A hidden tab does not poll. The console refreshes it when it is shown again.
  #schedule() {
    clearTimeout(this.#timer);
    if (this.#refreshes.length) this.#timer = setTimeout(() => (document.hidden ? this.#schedule() : this.refresh()), REFRESH_MS);
  }

  #showFreshness() {
    if (!this.isOpen) return;
    const isLive = this.#updated && this.#refreshes.length > 0;
    const isStale = Boolean(isLive && (this.#failure || since(this.#updated) > OVERDUE_MS));
    const time = isLive && new Date(this.#updated.wall).toLocaleTimeString();
    document.body.classList.toggle("stale", isStale);
    fill(element("updated"), isLive && `${isStale ? "Out of date since" : "Updated"} ${time}`);
    const warns = isStale && Boolean(this.#failure || (this.#asked && since(this.#asked) > GRACE_MS));
    fill(element("stale"), warns && h("p", {},
      h("b", {}, "This page is out of date. "), `It shows the state at ${time}. `,
      this.#failure?.message ?? "The kernel has not answered yet.", " The console keeps trying."));
  }
}
