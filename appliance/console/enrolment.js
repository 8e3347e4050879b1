// The page for the user's key. It guides a new person through registering one, and explains why the kernel refuses one.

import { action, facts, field, h, section, when } from "./dom.js";
import { adopt, forget, generate, isSupported } from "./key.js";
import { badge, callout, confirmation } from "./widgets.js";

const REQUEST_SECONDS = 3 * 24 * 3600;

const code = (text) => h("code", {}, text);
const step = (title, ...children) => h("li", {}, h("h3", {}, title), children);
const roleName = (role) => role.replace("ROLE_", "").replaceAll("_", " ").toLowerCase();

// Wraps a handler that changes the stored key.
const changingKey = (view, work) => action(async (event) => {
  if ((await work(event)) !== false) await view.render({ anew: true });
});

// Shows text that the user must hand to someone, with ways to save it and to copy it.
function handOver(view, text, what, filename) {
  const href = URL.createObjectURL(new Blob([text], { type: "application/octet-stream" }));
  const click = action(async () => {
    await navigator.clipboard.writeText(text);
    view.notify(`The ${what} is copied.`);
  });
  return [h("pre", {}, text), h("div", { class: "actions" },
    h("a", { class: "button plain", href, download: filename }, `Save the ${what}`), h("button", { class: "plain", click }, "Copy"))];
}

function withoutKey(view) {
  const change = changingKey(view, async ({ target }) => {
    const [file] = target.files;
    // Otherwise the browser would ignore a second choice of the same file.
    target.value = "";
    return file ? adopt(file) : false;
  });
  return [
    h("p", {}, "You sign each decision with a key that stays in this browser. The private key is never sent anywhere."),
    h("div", { class: "columns" },
      section("I am new here",
        h("p", {}, "Make a key, and then ask your operator to register it. The next page shows what to send."),
        h("p", { class: "hint" }, "The key has no backup, and is lost if this site's data is cleared."),
        h("button", { click: changingKey(view, generate) }, "Make a key")),
      section("I have a key file",
        h("p", {}, "Use the file that you are registered with. Keep it, because the browser cannot export the key."),
        field("Private key file", h("input", { type: "file", change }), "An unencrypted Ed25519 key in PKCS#8 form."))),
  ];
}

// The form with which a registered party asks for this browser's key to become one of its own.
function keyRequest(view) {
  const { key, id } = view.kernel;
  const [party, label, lost] = [{ required: true }, { maxlength: 64 }, { maxlength: 1000 }].map((each) => h("input", each));
  const signed = h("div", { id: "key-request" });
  const submit = action(async () => {
    const token = await key.sign({ typ: "soos-key-request+jws", jwk: key.jwk }, {
      version: 1,
      aud: id,
      party_id: party.value.trim(),
      label: label.value,
      exp: Math.floor(Date.now() / 1000) + REQUEST_SECONDS,
      lost: lost.value || undefined,
    });
    const next = lost.value
      ? ["A colleague approves this request with ", code("gec party approve-key"), ", and the operator then runs ", code("gec party replace-key")]
      : ["On a device that has one of your keys, give this request to ", code("gec party add-key")];
    signed.replaceChildren(h("h3", {}, "Your key request"),
      h("p", {}, next, ". That also needs the fingerprint above. The request is valid for three days."),
      ...handOver(view, token, "request", "request.jws"));
  });
  return h("details", { class: "card" }, h("summary", {}, "I am already registered with another key"),
    h("form", { submit },
      field("Your party id", party),
      field("A name for this device", label, "It is recorded permanently. For example: Work laptop"),
      field("If you have lost all your keys, what happened", lost),
      h("p", {}, h("button", {}, "Sign a key request"))),
    signed);
}

function unregistered(view) {
  const { key } = view.kernel;
  return [
    section("Register your key", h("p", {}, "This browser has a key, but the key belongs to no registered party yet."),
      h("ol", { class: "steps" },
        step("Send the public key to your operator",
          h("p", {}, "It is not secret, so you can send it by e-mail or chat."), handOver(view, key.pem, "public key", "public.pem")),
        step("Confirm the fingerprint in person or by phone",
          h("p", {}, "This tells the operator that the key is yours."), facts([["Fingerprint", code(key.fingerprint)]])),
        step("Wait until the operator has registered it",
          h("p", {}, "This page continues by itself. For an approver, the operator runs:"),
          h("pre", {}, "gec party register HOST:PORT YOUR_ID --public-key public.pem --role HUMAN_PRINCIPAL")))),
    keyRequest(view),
  ];
}

// Returns a heading, what has happened and what to do, for a key that the kernel refuses although it may know it.
function explained({ kernelTime, message, reason }) {
  if (kernelTime) {
    return ["The clocks disagree", [message, " The kernel's clock says ", when(kernelTime), ", so it refuses what this browser signs."],
      "Set this device to get its date and time automatically, and check its time zone. If its time is right, tell your operator."];
  }
  if (reason.includes("has revoked the key")) {
    return ["Your access has been revoked", "The operator has revoked the party that this key belongs to. That is permanent.",
      "If you still need access, remove this key, make a new one, and ask your operator to register it under a new party id."];
  }
  if (reason.includes("was removed from its party")) {
    return ["This key no longer works", "This key was removed from its party, and can never be used again.",
      "Remove it from this browser. Then import another of your keys, or make a new one and sign a key request. " +
      "If you did not expect this, tell your operator."];
  }
  return ["The kernel refuses this key", message, "Show this message to your operator."];
}

function refused({ refusal, kernel }) {
  const [title, what, remedy] = explained(refusal);
  return section(title, callout("failed", what), h("p", {}, remedy), facts([["Fingerprint", code(kernel.key.fingerprint)]]));
}

const registered = ({ party, kernel: { key } }) => section("Registration",
  facts([
    ["Status", [h("span", { class: "when-fresh" }, party.isRoot ? badge("Root key", "degraded") : badge("Registered", "ok")),
      h("span", { class: "when-stale" }, badge("Not known"))]],
    ["Party", party.party_id],
    ["Roles", party.roles.map(roleName).join(", ")],
    ["Fingerprint", code(key.fingerprint)],
  ]),
  h("details", {}, h("summary", {}, "Public key"), h("pre", {}, key.pem)));

function removal(view) {
  const click = changingKey(view, async () => (await confirmation({
    title: "Remove the key from this browser?",
    body: "Unless you also have this key in a file, removing it destroys it permanently.",
    confirm: "Remove the key",
    danger: true,
  })) && forget());
  return section("This browser",
    h("p", {}, "Anyone who can use this browser profile can sign with the key. Removing it takes effect in every tab."),
    h("button", { class: "plain danger", click }, "Remove this key"));
}

const aboutKernel = ({ id }) => section("This kernel",
  h("p", {}, "A browser cannot attest the kernel. If it warns you about the certificate, compare the public key's SHA-256 in its ",
    "certificate viewer with the tls_key_sha256 that ", code("gec verify kernel"), " prints."),
  facts([["Kernel", code(id)]]));

export async function keyPage(view) {
  if (!(await isSupported())) {
    return section("This browser cannot sign decisions",
      callout("failed", "The console signs with Ed25519 keys, which this browser does not support."),
      h("p", {}, "Update the browser, or use a current version of Chrome, Edge, Firefox or Safari. You can also decide with ",
        code("gec escalation"), " on the command line."));
  }
  // The page is built again as soon as the key is registered or revoked, or the clock is corrected.
  view.repeat(view.checkIdentity);
  if (!view.kernel.key) return [withoutKey(view), aboutKernel(view.kernel)];
  const standing = view.party ? registered : view.refusal.reason.includes("no registered party") ? unregistered : refused;
  return [standing(view), h("div", { class: "columns" }, removal(view), aboutKernel(view.kernel))];
}
