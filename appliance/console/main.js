// Identifies the user, and shows the page that the address selects. view.js states what a page is given and must do.

import { agentPage, agentsPage } from "./agents/agents.js";
import { instructionForm } from "./agents/instruction-form.js";
import { instructionsPage } from "./agents/instructions.js";
import { fill, h, keyed, notify, showNotice } from "./dom.js";
import { keyPage } from "./enrolment.js";
import { countWaiting, escalationsPage } from "./inbox/inbox.js";
import { connect, showUnanswered } from "./kernel.js";
import { load, onKeyChange } from "./key.js";
import { objectPage } from "./objects/object.js";
import { objectsPage } from "./objects/objects.js";
import { currentPath, keepWanted, link, parse, replaceAddress, takeWanted } from "./router.js";
import { isSignedIn, learnNames, ownName, shownName, signInPage } from "./signin.js";
import { statusPage } from "./status.js";
import { REFRESH_MS, View } from "./view.js";
import { callout } from "./widgets.js";

const HUMAN = "ROLE_HUMAN_PRINCIPAL";
// A human with a registered key. A person who has only signed in can decide requests, but gives no authority to agents.
const PRINCIPAL = "principal";
// `show(view, id)` builds the page. `role` is a role, or a list of roles of which the user needs one. `count(kernel)` is optional,
// and resolves to the text beside the page's name. It is polled on every page, so it must be cheap. The console
// opens at the first of the user's pages that has `isHome`. A phone's navigation leaves out the `suffix` of a title.
const PAGES = [
  { name: "waiting", title: "Waiting for you", suffix: " for you", role: HUMAN, show: escalationsPage, count: countWaiting, isHome: true },

  { name: "objects", title: "Objects", role: [HUMAN, "ROLE_AUDITOR"], show: (view, id) => (id ? objectPage(view, id) : objectsPage(view)) },

  { name: "agents", title: "Agents", role: [PRINCIPAL, "ROLE_OPERATOR", "ROLE_AUDITOR"], show: (view, id) => (id ? agentPage(view, id) : agentsPage(view)) },
  { name: "instructions", title: "Instructions", role: [PRINCIPAL, "ROLE_AUDITOR"], show: (view, id) => (id === "new" ? instructionForm : instructionsPage)(view) },

  { name: "status", title: "Status", role: "ROLE_OPERATOR", show: statusPage, isHome: true },
  { name: "key", get title() { return isSignedIn(identity?.party) ? "Your sign-in" : "Your key"; }, show: (view) => signInPage(view, keyPage) },
];

const element = (id) => document.getElementById(id);
const counts = new Map();
let identity = null, current = null, currentPage = null, shownPath = null;

async function identify() {
  const kernel = await connect(await load());
  if (!kernel.key) return { kernel, party: null };
  try {
    const party = await kernel.call("RegistryService/GetCaller");
    await learnNames(kernel, [party.party_id]);
    return { kernel, party };
  } catch (refusal) {
    // The root key is not a registered party, and a kernel whose database is unreachable still reports its status.
    const isRefused = [401, 403].includes(refusal.status);
    try {
      await kernel.call("StatusService/GetStatus");
    } catch (error) {
      if (isRefused && [401, 403].includes(error.status)) return { kernel, party: null, refusal };
      throw isRefused ? error : refusal;
    }
    return { kernel, party: { party_id: "operator", roles: ["ROLE_OPERATOR"], isRoot: isRefused }, isGuess: !isRefused };
  }
}

// Builds the page again if the user's key, party or roles have changed, or the reason why the kernel refuses the key.
async function checkIdentity() {
  const summary = ({ kernel, party, refusal }) =>
    JSON.stringify([kernel.id, kernel.key?.fingerprint, party?.party_id, party?.roles, refusal?.kernelTime ? 401 : refusal?.reason]);
  const [before, found] = [identity, await identify()];
  if (!before || identity !== before || found.isGuess || summary(found) === summary(before)) return;
  identity = found;
  notify("");
  render();
}

function onFailure(error) {
  if ([401, 403].includes(error.status) || error.keyChanged) checkIdentity().catch(() => {});
}

function openPages() {
  const roles = identity?.party?.roles ?? [];
  const has = (role) => (role === PRINCIPAL ? roles.includes(HUMAN) && !isSignedIn(identity.party) : roles.includes(role));
  return PAGES.filter(({ role }) => !role || [role].flat().some(has));
}

const mayOpen = (name) => openPages().some((page) => page.name === name);

function showNavigation() {
  keyed(element("nav"), openPages(), {
    key: (page) => page.name,
    make: (page) => h("a", { href: link(page.name), "aria-current": page === currentPage && "page" },
      page.suffix ? [page.title.replace(page.suffix, ""), h("span", { class: "suffix" }, page.suffix)] : page.title,
      counts.get(page) ? [" ", h("span", { class: "count" }, counts.get(page))] : null),
    settle: true,
  });
}

function setCount(page, count) {
  counts.set(page, count);
  showNavigation();
}

// A count that could not be read is shown as a question mark, because no count would mean that nothing waits.
async function refreshCounts() {
  const asking = identity;
  await Promise.all(openPages().filter((page) => page.count && !document.hidden).map(async (page) => {
    const count = await page.count(asking.kernel).catch(() => "?");
    if (identity === asking) setCount(page, count);
  }));
}

async function pollCounts() {
  await refreshCounts();
  setTimeout(pollCounts, REFRESH_MS);
}

// Returns the page to show. A link that needs a registered key is kept until the user has one.
function choosePage() {
  const named = () => PAGES.find((page) => page.name === parse().name);
  if (!identity.party) {
    if (named()?.role) keepWanted();
    return openPages()[0];
  }
  const wanted = takeWanted();
  if (wanted && !named()?.role) replaceAddress(wanted);
  if (!named()) replaceAddress(link((openPages().find((page) => page.isHome) ?? openPages()[0]).name));
  return named();
}

// Clears the screen at once, so that nothing of one page can be read or used under the address of another.
function leavePage() {
  const href = document.activeElement?.closest("#page a")?.getAttribute("href");
  if (current?.isShown) current.memory.place = { page: currentPage, top: scrollY, href };
  current?.close();
  if (shownPath && shownPath !== currentPath()) notify("", "", shownPath);
  document.querySelectorAll("dialog").forEach((dialog) => dialog.close());
  element("page").replaceChildren(h("p", { class: "quiet" }, "Loading…"));
}

function openView() {
  current?.close();
  current = Object.assign(new View(onFailure), identity, { render, checkIdentity, mayOpen });
  shownPath = currentPath();
  showNotice();
  showUnanswered();
  return current;
}

function showPage(view, content) {
  // The key page may have stood in for this one at the same address.
  const { top = 0, href } = view.memory.place?.page === currentPage ? view.memory.place : {};
  element("page").replaceChildren(h("div", {}, content));
  const followed = href && element("page").querySelector(`a[href="${CSS.escape(href)}"]`);
  (followed || element("title")).focus({ preventScroll: true });
  scrollTo(0, top);
  view.isShown = true;
  view.start();
}

// With `retry`, the error of the last attempt stays on the screen until there is something else to show.
async function render({ anew = false, retry = false } = {}) {
  if (!retry) leavePage();
  if (anew) {
    identity = null;
    counts.clear();
    fill(element("who"));
    showNavigation();
  }
  let view = openView();
  try {
    if (!identity?.party || identity.isGuess) {
      const found = await identify();
      if (!view.isOpen) return;
      identity = found;
      refreshCounts();
    }
    const page = (currentPage = choosePage());
    view = Object.assign(openView(), { setCount: (count) => setCount(page, count) });
    view.title = page.title;
    fill(element("who"), ownName(identity.party?.party_id));
    element("simulated").hidden = identity.kernel.manifest.hardware_backed;
    showNavigation();
    const content = openPages().includes(page) ? await page.show(view, view.id) : withoutRole(view);
    if (view.isOpen) showPage(view, content);
  } catch (error) {
    if (!view.isOpen) return;
    fill(element("page"), h("div", { role: "alert" },
      callout("failed", h("b", {}, "This page could not be loaded. "), error.message, " The console keeps trying.")));
    onFailure(error);
    setTimeout(() => view.isOpen && render({ retry: true }), REFRESH_MS);
  }
}

function withoutRole(view) {
  view.repeat(checkIdentity);
  return callout("info", "You are signed in as ", shownName(view.party.party_id), ", who does not have the role that this page needs.");
}

history.scrollRestoration = "manual";
addEventListener("hashchange", () => render());
document.addEventListener("visibilitychange", () => {
  if (document.hidden) return;
  if (current.isShown) current.refresh();
  refreshCounts();
});
onKeyChange(() => render({ anew: true }));
render();
pollCounts();
