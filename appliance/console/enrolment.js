// Making or importing a key, and what the operator needs to register it.

import { action, facts, field, h, section } from "./dom.js";
import { adopt, forget, generate } from "./key.js";

export function keyPage(view) {
  const then = (work) => action(async (event) => {
    await work(event);
    await view.render({ anew: true });
  });
  const { key, manifest } = view.kernel;
  const kernel = section(
    "This kernel",
    h("p", {}, "A browser cannot attest it. Before you accept its certificate, compare the public key's SHA-256 in ",
      "your browser's certificate viewer with the tls_key_sha256 that ", h("code", {}, "gec verify kernel"), " prints."),
    facts([["Kernel", h("code", {}, manifest.kernel_keypair_fingerprint)]]),
  );
  if (!key) {
    return [
      h("p", {}, "Your decisions are signed in this browser, with a key that it gives to nobody."),
      h("div", { class: "columns" },
        section("Use the key that you have",
          h("p", {}, "For a principal who is registered already. Keep the file: it is the only copy that can leave."),
          field("Private key file", h("input", { type: "file", change: then((event) => adopt(event.target.files[0])) }))),
        section("Make a new key",
          h("p", {}, "For a designee or an operator. It has no backup, and is gone once this site's data is cleared."),
          h("button", { click: then(generate) }, "Make a key"))),
      kernel,
    ];
  }
  const standing = view.party
    ? facts([["Party", view.party.party_id], ["Roles", view.party.roles.map((each) => each.slice(5)).join(", ")]])
    : [
      h("p", { class: "degraded" }, view.refusal.message),
      h("p", {}, "Give this public key to the operator, who runs ", h("code", {}, "gec party register"), "."),
      h("p", {}, h("button", { class: "plain", click: then(() => {}) }, "Check again")),
    ];
  return [
    section("Registration", standing, facts([["Fingerprint", h("code", {}, key.fingerprint)]]), h("pre", {}, key.pem),
      h("details", {}, h("summary", {}, "Remove this key"),
        h("p", {}, "Unless you have it in a file, nobody can ever sign with it again."),
        h("button", { class: "danger", click: then(forget) }, "Remove it from this browser"))),
    kernel,
  ];
}
