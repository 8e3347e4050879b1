// The operator's page: component status, backlogs and the attestation checklist.

import { facts, h, section, when } from "./dom.js";

const NAMES = {
  hsm: "HSM", tpm: "TPM", clock: "Clock", store: "Database",
  anchor: "Anchor", transparency: "Transparency service", witness: "Witness",
  upstream: "Upstream", advisor: "Advisor",
};

const row = (name, condition, detail) =>
  h("li", {}, h("b", {}, name), " ", h("span", { class: condition }, condition), h("div", { class: "quiet" }, detail));

export async function statusPage(view) {
  const page = h("div", { class: "columns" });

  async function refresh() {
    const status = await view.kernel.call("StatusService/GetStatus");
    const parts = status.parts.map((part) => {
      const backlog = ["anchor", "transparency", "witness"].includes(part.kind) ? `; ${part.backlog} entries behind` : "";
      return row(NAMES[part.kind] ?? part.kind, part.condition, part.detail + backlog);
    });
    page.replaceChildren(
      section(status.serving ? "Serving" : "Not serving",
        facts([
          ["Entries", status.entries],
          ["Open escalations", status.open_escalations],
          ["Certified until", when(status.certificate_not_after)],
        ]),
        h("ul", { class: "rows" }, parts)),
      section("Attestation (reported by the kernel, not independently verified)",
        h("ul", { class: "rows" }, status.checklist.map((each) => row(each.link, each.status, each.detail)))));
  }

  await refresh();
  view.repeat(refresh);
  const caution = "This is the root key, which certifies kernels. Outside development, remove it from this browser, " +
    "and register a party with the role OPERATOR for the console.";
  return [view.party.isRoot && h("p", { class: "degraded" }, caution), page];
}
