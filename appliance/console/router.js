// Reads and writes the address, which is a fragment of the form #NAME/ID?QUERY.
//
// Each entry in the browser's history has a `memory` object, so that Back finds a page as the reader left it.

const WANTED = "soos-gec-wanted";
const memories = new Map();

// Builds a link, as in `link("objects", so_id)` or `link("objects", null, { state: "SENT" })`. Empty filters are left out.
export function link(name, id, filters = {}) {
  const query = String(new URLSearchParams(Object.entries(filters).filter(([, value]) => value != null && value !== "")));
  return `#${name}${id ? `/${encodeURIComponent(id)}` : ""}${query && `?${query}`}`;
}

function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

export function parse(fragment = location.hash) {
  const [, name, id, query] = /^#?([^/?]*)\/?([^?]*)\??(.*)$/s.exec(fragment);
  return { name, id: decoded(id) || undefined, query: new URLSearchParams(query) };
}

// The address without its filters. It identifies the page and the object that a result belongs to.
export function currentPath(fragment) {
  const { name, id } = parse(fragment);
  return link(name, id);
}

// Changes the address without opening a page or adding to the history.
export const replaceAddress = (fragment) => history.replaceState(history.state, "", fragment);

export function currentMemory() {
  if (!history.state?.entry) history.replaceState({ entry: crypto.randomUUID() }, "");
  const { entry } = history.state;
  if (!memories.has(entry)) memories.set(entry, {});
  return memories.get(entry);
}

// Keeps the address while the user signs in or imports a key, even if that leaves the console.
export const keepWanted = () => sessionStorage.setItem(WANTED, location.hash);

export function takeWanted() {
  const wanted = sessionStorage.getItem(WANTED);
  sessionStorage.removeItem(WANTED);
  return wanted;
}
