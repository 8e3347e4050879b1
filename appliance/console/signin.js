// Company sign-in with OpenID Connect: the authorization code flow with PKCE. See docs/sign-in.md.
//
// The browser makes a new key for each sign-in, and the nonce commits to it. The provider's signature on the ID token therefore
// binds that key to the person. No token ever reaches this page.
//
//   await learnNames(kernel, ids)   Looks up the names of the people among these party ids. It never rejects.
//   shownName(id)                   A person's name with the start of the pseudonym, or else the party id.
//   splitAtPeople(text)             The parts of a sentence, of which each pseudonym is one.

import { action, facts, h, section, when } from "./dom.js";
import { connect, fetched } from "./kernel.js";
import { base64url, forget, generate, isSupported, load, sha256, utf8 } from "./key.js";
import { callout } from "./widgets.js";

// This tab's sign-in that is under way, and what all tabs know about the key that was made for a sign-in.
const PENDING = "soos-gec-signing-in", SIGN_IN = "soos-gec-sign-in";
const PSEUDONYM = /^gec-person-[0-9a-f]{32}$/;
const MAX_NAMES = 64, EXCHANGE_TIMEOUT_MS = 30_000;

const names = new Map();
let failure = null;

const random = () => sha256(crypto.getRandomValues(new Uint8Array(32)));
const read = (storage, name) => JSON.parse(storage.getItem(name));
const remember = (key, details = {}) => localStorage.setItem(SIGN_IN, JSON.stringify({ ...details, fingerprint: key.fingerprint }));
// Returns what is known about the key's sign-in, or null if the key was not made for one.
const signInOf = (key) => (key && read(localStorage, SIGN_IN)?.fingerprint === key.fingerprint ? read(localStorage, SIGN_IN) : null);

export async function learnNames(kernel, ids) {
  const party_ids = [...new Set(ids)].filter((id) => PSEUDONYM.test(id) && !names.has(id)).slice(0, MAX_NAMES);
  const reply = party_ids.length && (await kernel.call("SignInService/GetDisplayNames", { party_ids }).catch(() => null));
  if (reply) party_ids.forEach((id) => names.set(id, reply.names[id]));
}

// Some providers let people choose their own names, so a name never stands alone.
export const shownName = (id) => (names.get(id) ? [names.get(id), ` (${id.slice(0, 19)})`] : id);
export const splitAtPeople = (text) => text.split(/(gec-person-[0-9a-f]{32})/);
export const ownName = (id) => names.get(id) ?? id;
export const isSignedIn = (party) => PSEUDONYM.test(party?.party_id);

async function start(provider) {
  const { id } = await connect(null), earlier = await load();
  if (earlier && !signInOf(earlier)) throw new Error("This browser has a key of its own now. Reload the page.");
  if (earlier) await forget();
  await generate();
  const key = await load(), [state, verifier, salt] = await Promise.all([random(), random(), random()]);
  remember(key);
  sessionStorage.setItem(PENDING, JSON.stringify({ state, verifier, salt, issuer: provider.issuer, fingerprint: key.fingerprint }));
  const address = new URL(provider.authorization_endpoint);
  Object.entries({
    response_type: "code",
    client_id: provider.client_id,
    redirect_uri: provider.redirect_uri,
    scope: provider.scope,
    state,
    nonce: await sha256(utf8(`soos-gec sign-in 1:${id}:${key.fingerprint}:${salt}`)),
    code_challenge: base64url(await crypto.subtle.digest("SHA-256", utf8(verifier))),
    code_challenge_method: "S256",
  }).forEach(([name, value]) => address.searchParams.set(name, value));
  location.assign(address);
}

async function redeem(answer, pending) {
  const key = await load();
  // `state` stops someone else's code from being used here, and `iss` a code from another provider (RFC 9207).
  if (!pending || answer.get("state") !== pending.state || key?.fingerprint !== pending.fingerprint) {
    throw new Error("This tab did not start that sign-in, or another tab has started a later one.");
  }
  if (answer.has("iss") && answer.get("iss") !== pending.issuer) throw new Error("The answer came from another provider.");
  if (answer.has("error")) throw new Error(`The provider answered: ${answer.get("error").slice(0, 64)}.`);
  const kernel = await connect(key);
  const request = { code: answer.get("code"), code_verifier: pending.verifier, salt: pending.salt, public_key: key.jwk.x };
  const send = () => kernel.call("SignInService/SignIn", request, EXCHANGE_TIMEOUT_MS);
  // The kernel answers a key that has signed in without using the code again, so a lost reply can be asked for once more.
  remember(key, await send().catch((error) => (error.status ? Promise.reject(error) : send())));
}

// Completes a sign-in if the provider has just sent the person back. The sign-in page shows any failure.
async function finishSignIn() {
  const answer = new URLSearchParams(location.search);
  if (!answer.has("state")) return;
  history.replaceState(null, "", location.pathname);
  const pending = read(sessionStorage, PENDING);
  sessionStorage.removeItem(PENDING);
  await redeem(answer, pending).catch((error) => (failure = error));
}

async function signedIn(view) {
  await learnNames(view.kernel, [view.party.party_id]);
  const { groups = [], ends_at } = signInOf(view.kernel.key) ?? {};
  const click = action(async () => {
    // The key leaves this browser even if the kernel cannot be told.
    const refusal = await view.kernel.call("SignInService/SignOut").then(() => null, (error) => error);
    await forget();
    await view.render({ anew: true });
    view.notify(refusal
      ? ["The key is removed from this browser, but the kernel did not confirm the sign-out. ", refusal.message]
      : "You are signed out here. You may still be signed in at your company.", refusal ? "degraded" : "ok");
  });
  view.title = "Your sign-in";
  view.repeat(view.checkIdentity);
  return section("You are signed in",
    facts([
      ["Name", names.get(view.party.party_id)],
      ["Groups", groups.join(", ")],
      ["Until", ends_at && when(ends_at)],
      ["Your id in the log", h("code", {}, view.party.party_id)],
    ]),
    h("p", {}, "A key that cannot leave this browser signs each of your decisions. The log has your id, and not your name."),
    h("button", { class: "plain", click }, "Sign out"));
}

// The kernel's own reason is a sentence once its prefix is left out.
function inWords({ message, reason }) {
  const cause = /^the sign-in is refused: (.)(.*)/.exec(reason ?? "");
  return cause ? `${cause[1].toUpperCase()}${cause[2]}. If you need access, ask your operator.` : message;
}

function invitation(view, provider) {
  const { ends_at } = signInOf(view.kernel.key) ?? {};
  // Storage belongs to one origin, and the provider sends everyone back to the public address.
  const home = new URL(provider.redirect_uri);
  const isRevoked = view.refusal?.reason.includes("has revoked");
  return section("Sign in with your company account",
    failure && h("div", { role: "alert" }, callout("failed", h("b", {}, "You are not signed in. "), inWords(failure))),
    !failure && ends_at && callout("info", isRevoked ? "The operator has revoked your access." : "Your sign-in has ended."),
    h("p", {}, "You will sign in at ", new URL(provider.authorization_endpoint).host, ", and then return to the console."),
    home.origin === location.origin
      ? h("button", { click: action(() => start(provider)) }, "Sign in")
      : h("a", { class: "button", href: home.href + location.hash }, "Continue at ", home.host));
}

// Shows the sign-in in place of the key page, unless the kernel has no provider or the user has a key of their own.
export async function signInPage(view, keyPage) {
  const { key } = view.kernel;
  if (isSignedIn(view.party)) return signedIn(view);
  if (view.party || (key && !signInOf(key)) || view.refusal?.kernelTime || !(await isSupported())) return keyPage(view);
  const { provider } = await fetched("/v1/sign-in");
  if (!provider) return keyPage(view);
  view.title = "Sign in";
  const click = action(async () => {
    await forget();
    await view.render({ anew: true });
  });
  return [invitation(view, provider), h("details", { class: "card" }, h("summary", {}, "I use a registered key"),
    key ? h("button", { class: "plain", click }, "Cancel the sign-in") : await keyPage(view))];
}

// The console starts only after this, so that its first page already knows who the person is.
await finishSignIn();
