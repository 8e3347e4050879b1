// The page for creating or importing a key. It shows what the operator needs to register the key.

import { action, facts, field, h, section } from "./dom.js";
import { adopt, forget, generate } from "./key.js";

const REQUEST_SECONDS = 3 * 24 * 3600;

// The form with which a registered party asks for this browser's key to become one of its own.
function keyRequest(key, manifest) {
  const [party, label, lost] = [{ required: true }, { maxlength: 64 }, { maxlength: 1000 }].map((each) => h("input", each));
  const signed = h("div", { id: "key-request" });
  const submit = action(async () => {
    const token = await key.sign({ typ: "soos-key-request+jws", jwk: key.jwk }, {
      version: 1,
      aud: manifest.kernel_keypair_fingerprint,
      party_id: party.value.trim(),
      label: label.value,
      exp: Math.floor(Date.now() / 1000) + REQUEST_SECONDS,
      lost: lost.value || undefined,
    });
    const command = lost.value ? "gec party approve-key" : "gec party add-key";
    signed.replaceChildren(
      h("p", {}, "Save this request in a file for ", h("code", {}, command), ", which also needs the fingerprint below."),
      h("p", {}, h("code", {}, token)));
  });
  return h("details", {}, h("summary", {}, "I am already registered with another key"),
    h("form", { submit },
      field("Your party id", party),
      field("A name for this device", label),
      field("If you have lost all your keys, what happened", lost),
      h("button", {}, "Sign a key request")),
    signed);
}

export function keyPage(view) {
  const then = (work) => action(async (event) => {
    await work(event);
    await view.render({ anew: true });
  });
  const { key, manifest } = view.kernel;
  const kernel = section(
    "This kernel",
    h("p", {}, "A browser cannot attest the kernel. Before you accept its certificate, compare the public key's SHA-256 in ",
      "your browser's certificate viewer with the tls_key_sha256 that ", h("code", {}, "gec verify kernel"), " prints."),
    facts([["Kernel", h("code", {}, manifest.kernel_keypair_fingerprint)]]),
  );
  if (!key) {
    return [
      h("p", {}, "Your decisions are signed in this browser. The private key is never sent anywhere."),
      h("div", { class: "columns" },
        section("Use an existing key",
          h("p", {}, "Choose this if you are already registered as a principal. Keep the file, because the browser cannot export the key."),
          field("Private key file", h("input", { type: "file", change: then((event) => adopt(event.target.files[0])) }))),
        section("Make a new key",
          h("p", {}, "Choose this if you are a designee or an operator. The key has no backup, and is lost if this site's data is cleared."),
          h("button", { click: then(generate) }, "Make a key"))),
      kernel,
    ];
  }
  const registration = view.party
    ? facts([["Party", view.party.party_id], ["Roles", view.party.roles.map((each) => each.slice(5)).join(", ")]])
    : [
      h("p", { class: "degraded" }, view.refusal.message),
      h("p", {}, "Give this public key to the operator, who runs ", h("code", {}, "gec party register"), "."),
      keyRequest(key, manifest),
      h("p", {}, h("button", { class: "plain", click: then(() => {}) }, "Check again")),
    ];
  return [
    section("Registration", registration, facts([["Fingerprint", h("code", {}, key.fingerprint)]]), h("pre", {}, key.pem),
      h("details", {}, h("summary", {}, "Remove this key"),
        h("p", {}, "Unless you also have this key in a file, removing it destroys it permanently."),
        h("button", { class: "danger", click: then(forget) }, "Remove it from this browser"))),
    kernel,
  ];
}
