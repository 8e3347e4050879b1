// Moves through a list that the kernel sends a page at a time. Only the page on the screen is refreshed.

import { action, h } from "./dom.js";

// `name` identifies the list within the page, so that Back returns to the same part of it. `load(read)` calls `read(page)`, and
// resolves to its reply and to whether the reader has moved to another page since the last call.
export function pager(view, name, { back = "Newer", forward = "Older" } = {}) {
  const pages = (view.memory[name] ??= []);
  let next, shown, resets = 0;
  const turn = (change) => action(() => {
    change();
    return view.refresh();
  });
  const previous = h("button", { class: "plain", click: turn(() => pages.pop()) }, back);
  const following = h("button", { class: "plain", click: turn(() => next !== pages.at(-1) && pages.push(next)) }, forward);
  const node = h("div", { class: "actions", hidden: true }, previous, following);

  async function load(read) {
    const [page, resetsBefore] = [pages.at(-1) ?? "", resets];
    const reply = await read(page).catch((error) => {
      // A page's name becomes invalid when an agent gets another name.
      if (error.status !== 400 || !page) throw error;
      pages.length = 0;
      return read("");
    });
    next = reply?.next_page;
    [previous.hidden, following.hidden] = [!pages.length, !next];
    node.hidden = previous.hidden && following.hidden;
    // A read that began before a reset is for the old filter, so the next one must replace its rows too.
    const place = `${resetsBefore} ${page}`;
    return [reply, shown !== (shown = place)];
  }

  function reset() {
    pages.length = 0;
    resets++;
  }

  return { node, load, reset };
}
