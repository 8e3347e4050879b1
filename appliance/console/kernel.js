// Calls the kernel, and signs a proof for each call with the user's key.
//
//   kernel.call(name, request)           Reads. It rejects if no answer comes in time. An error that the kernel sent has its HTTP
//                                        `status`, and the kernel's own words as `reason`.
//   kernel.change(name, request, about)  Changes something. `about` names the change, as in ["Your approval of ", reference].
//                                        An optional fourth argument is called whenever the page offers "Check again". It is
//                                        given a function that does the same as that button.
//   kernel.key.sign(header, claims)      Signs with the stored key, and rejects if that key has been removed or replaced.
//
// A change is signed once, and is sent again with the same proof and body until an answer comes. The kernel gives a repeat the
// first answer, so it has no second effect. After a few attempts, the page says that the outcome is not known and offers "Check
// again". The promise stays pending meanwhile, so the caller handles a late answer like any other. It rejects with
// `outcomeUnknown` if the kernel no longer accepts the proof. Never use `call` for a change, and never retry one yourself.

import { h } from "./dom.js";
import { base64url, load, sha256, utf8 } from "./key.js";
import { currentPath } from "./router.js";
import { duration } from "./widgets.js";

const TIMEOUT_MS = 10_000;
const RETRY_PAUSES_MS = [500, 2000];
const NOT_FRESH = /the kernel's clock says (\S+)$/;

// The changes that have no answer yet. Each has the `path` of its page, its method's `name`, and a `prompt` while it waits.
const unanswered = new Set();

function refusal(status, reason) {
  const kernelTime = status === 401 && NOT_FRESH.exec(reason)?.[1];
  if (!kernelTime) {
    const outcome = status >= 500 ? "could not complete" : "refused";
    return Object.assign(new Error(`The kernel ${outcome} the request: ${reason}.`), { status, reason });
  }
  const skew = Date.now() - new Date(kernelTime);
  const message = `This device's clock is ${duration(skew)} ${skew > 0 ? "ahead of" : "behind"} the kernel's.`;
  return Object.assign(new Error(message), { status, reason, kernelTime });
}

// Fetches JSON from the kernel. The timeout covers the reply's body too.
export async function fetched(path, options, timeout = TIMEOUT_MS) {
  const abort = new AbortController();
  const timer = setTimeout(() => abort.abort(), timeout);
  let response, body;
  try {
    response = await fetch(path, { ...options, signal: abort.signal });
    body = await response.json();
  } catch {
    // A reply that is cut short, or that a proxy wrote, is not the kernel's answer.
    throw new Error(abort.signal.aborted
      ? `The kernel did not answer within ${duration(timeout)}.`
      : "The kernel is unreachable. If it has restarted with a new certificate, reload this page.");
  } finally {
    clearTimeout(timer);
  }
  if (!response.ok) throw refusal(response.status, body?.error ?? `status ${response.status}`);
  return body;
}

// Shows the prompts of the current page's unanswered changes. They are still there when the reader comes back.
export function showUnanswered() {
  const prompts = [...unanswered].filter((each) => each.prompt && each.path === currentPath()).map((each) => each.prompt);
  document.getElementById("unanswered").replaceChildren(...prompts);
}

function pause(change, milliseconds) {
  change.prompt = h("p", { class: "callout info" }, change.about, " has no answer yet. The console is asking again.");
  showUnanswered();
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}

// Says that the outcome is not known, and resolves when the user asks to check again.
function askToCheck(change, error) {
  return new Promise((resolve) => {
    const click = () => {
      button.textContent = "Checking…";
      button.setAttribute("aria-disabled", "true");
      resolve();
    };
    const button = h("button", { click }, "Check again");
    const hadFocus = change.prompt?.contains(document.activeElement);
    change.prompt = h("div", { class: "callout degraded" },
      h("p", {}, h("b", {}, "The outcome is not known. "), change.about, " may or may not have been recorded. ", error.message),
      h("p", {}, "Checking sends the same signed request again. It takes effect once at most."), button);
    showUnanswered();
    if (hadFocus) button.focus();
    change.onUnknown?.(click);
  });
}

// The kernel refuses a key that was revoked or removed, and the party of a key that a restore has suspended.
const isAboutKey = (error) => error.status === 403 && /\bkey\b|is suspended until/.test(error.reason);

const unknownOutcome = (why) =>
  Object.assign(new Error(`The outcome is not known. ${why} Read the history before you repeat the change.`), { outcomeUnknown: true });

async function untilAnswered(change, send) {
  let mayBeRecorded = false;
  for (let attempt = 0; ; attempt++) {
    try {
      return await send();
    } catch (error) {
      const isLost = !error.status || error.status >= 500;
      if (!isLost && !mayBeRecorded) throw error;
      // These refusals can come before the kernel looks for its first answer, so they say nothing about an earlier attempt.
      if (error.status === 401 || isAboutKey(error)) {
        throw unknownOutcome(error.kernelTime ? "The signed request is too old to send again." : error.message);
      }
      if (!isLost && error.status !== 429) throw error;
      mayBeRecorded = true;
      await (attempt < RETRY_PAUSES_MS.length ? pause(change, RETRY_PAUSES_MS[attempt]) : askToCheck(change, error));
      if ((await load())?.fingerprint !== change.signer) throw unknownOutcome("The key has been removed from this browser.");
    }
  }
}

export async function connect(key) {
  const manifest = await fetched("/v1/manifest");
  const id = manifest.kernel_keypair_fingerprint;

  // Signs a call, and returns a function that sends it.
  async function signed(name, request) {
    const method = `/soos.gec.v1.${name}`;
    const body = JSON.stringify(request);
    const claims = {
      version: 1,
      aud: id,
      method,
      body_sha256: await sha256(utf8(body)),
      jti: base64url(crypto.getRandomValues(new Uint8Array(18))),
      iat: Math.floor(Date.now() / 1000),
    };
    const proof = await key.sign({ typ: "gec-proof+jwt", jwk: key.jwk }, claims);
    return (timeout) => fetched(`/v1/calls${method}`, { method: "POST", body, headers: { "gec-proof": proof } }, timeout);
  }

  return {
    id,
    key,
    manifest,
    call: async (name, request = {}, timeout = TIMEOUT_MS) => (await signed(name, request))(timeout),
    async change(name, request, about = "Your change", onUnknown = null) {
      const change = { path: currentPath(), name, about, onUnknown, signer: key.fingerprint };
      if ([...unanswered].some((each) => each.path === change.path && each.name === name)) {
        throw new Error("Nothing was sent, because your last change on this page has no answer yet. Check that one first.");
      }
      unanswered.add(change);
      try {
        return await untilAnswered(change, await signed(name, request));
      } finally {
        unanswered.delete(change);
        showUnanswered();
      }
    },
  };
}

// Resolves to null if the policy hides this part of the page from the user.
export const unlessHidden = (reply) =>
  reply.catch((error) => ([403, 404].includes(error.status) ? null : Promise.reject(error)));
