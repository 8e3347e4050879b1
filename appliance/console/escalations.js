// What waits for this person, and the decisions that they sign.

import { action, facts, field, h, notify, quote, when } from "./dom.js";
import { typeOf, unlessHidden } from "./kernel.js";
import { timeline } from "./timeline.js";

// Each decision's words, and the field that it needs besides the rationale.
const CHOICES = {
  APPROVE: { words: "Approve" },
  APPROVE_WITH_CONSTRAINTS: {
    words: "Approve, with constraints",
    name: "constraints",
    ask: () => field("Cedar forbid policies for all later requests", h("textarea", { rows: 4, required: true })),
  },
  REDIRECT: {
    words: "Redirect to another state",
    name: "redirect_target_state",
    ask: ({ states }) => field("The state that the agent should go for",
      states ? h("select", { required: true }, ["", ...states].map((each) => h("option", {}, each))) : h("input", { required: true })),
  },
  REJECT: { words: "Reject this call" },
  DEFER: {
    words: "Decide later",
    name: "defer_seconds",
    ask: () => field("Hours to add to the deadline", h("input", { type: "number", min: 1, max: 720, value: 4, required: true })),
    value: (text) => Number(text) * 3600,
  },
  TERMINATE: { words: "Terminate, and revoke the agent's authority" },
};

export async function escalationsPage(view) {
  const cards = new Map();
  const list = h("div");
  const none = h("p", { class: "quiet" }, "Nothing waits for you.");

  // A card that is unchanged stays as it is, with whatever has been typed into it.
  async function refresh() {
    const replies = await view.kernel.call("EscalationService/ListEscalations");
    const waiting = new Map(replies.map(({ escalation: each }) => [`${each.request.log_index} ${each.timeout_at}`, each]));
    for (const [name, node] of cards) {
      if (waiting.has(name)) continue;
      node.remove();
      cards.delete(name);
    }
    for (const [name, escalation] of waiting) {
      if (!cards.has(name)) cards.set(name, list.appendChild(card(view, escalation, refresh)));
    }
    none.hidden = cards.size > 0;
  }

  await refresh();
  view.repeat(refresh);
  return [none, list];
}

function card(view, escalation, refresh) {
  const request = JSON.parse(escalation.request.json);
  const { idp, call } = request;
  const asked = call?.tool ?? request.cedar_action;
  const [known, leadsTo, unit] = [{}, h("span"), h("span")];

  // What the request does not say itself, where the policy lets this person read it.
  async function complete() {
    const { kernel } = view, { so_id } = request;
    history.replaceChildren(await timeline(kernel, so_id, 8));
    const found = await unlessHidden(kernel.call("GovernanceService/GetObject", { so_id }));
    const machine = found && (await typeOf(kernel, found.object)).state_machine;
    const edge = machine?.transitions.find((each) => each.from === request.current_state && each.cedar_action === asked);
    known.states = machine?.states;
    leadsTo.textContent = edge && !call ? ` → ${edge.to}` : "";
    const delegations = (call && (await unlessHidden(kernel.call("PassportService/ListDelegations", { so_id })))) || [];
    const held = delegations.map((each) => JSON.parse(each.delegation_json)).filter((each) => each.subject === request.agent_id);
    const units = new Set(held.map((each) => each.authority.spend.unit));
    unit.replaceChildren(h("span", {}, " ", (units.size === 1 && [...units][0]) || "in the tool's unit"));
  }

  const history = h("div", {}, h("p", { class: "quiet" }, "Loading…"));
  // Only once it is in view, since a revocation can leave a thousand of these.
  const watcher = new IntersectionObserver(([seen]) => {
    if (!seen.isIntersecting) return;
    watcher.disconnect();
    complete().catch((error) => history.replaceChildren(h("p", { class: "failed" }, error.message)));
  }, { rootMargin: "100%" });
  watcher.observe(history);
  const values = (named) => Object.entries(named ?? {}).map(([name, value]) => h("div", {}, `${name} = ${JSON.stringify(value)}`));
  const title = call ? `An agent asks to call the tool ${asked}` : asked && `${request.agent_id} asks for ${asked}`;
  return h("article", {},
    h("h2", {}, title || "An incident has frozen an object"),
    h("div", { class: "columns" },
      h("div", {},
        facts([
          ["Object", h("a", { href: `#objects/${request.so_id}` }, request.so_id)],
          ["State", [request.current_state, leadsTo]],
          ["Why you", [request.trigger_detail.join(", "), request.rationales.map(quote)]],
          ["Agent's goal", quote(idp?.declared_goal?.description)],
          ["Its reason", quote(idp?.reasoning_basis?.description)],
          ["Confidence", idp?.confidence_level],
          ["It would set", Object.keys(request.zone_a_update).length ? values(request.zone_a_update) : null],
          ...(call ? [
            ["Agent", request.agent_id],
            ["Arguments", [values(call.arguments), h("div", { class: "quiet" }, "Only those that the catalogue declares. It may have others.")]],
            ["It spends", call.spend ? [call.spend, unit] : "Nothing"],
            ["Its effect is", call.reversibility],
          ] : []),
          ["Decide by", escalation.timeout_at ? when(escalation.timeout_at) : "The time has run out"],
        ]),
        form(view, request.hem_id, escalation.available_decisions, known, refresh)),
      h("div", {}, h("h3", {}, "The object's history"), history)));
}

function form({ kernel, party }, hem_id, open, known, refresh) {
  const detail = h("div");
  const rationale = h("input", { maxlength: 1000 });
  const change = () => {
    detail.replaceChildren(CHOICES[choice.value]?.ask?.(known) ?? "");
    rationale.required = choice.value === "TERMINATE";
  };
  const choice = h("select", { required: true, change },
    h("option", { value: "" }, "Choose…"),
    open.filter((name) => CHOICES[name]).map((name) => h("option", { value: name }, CHOICES[name].words)));
  const submit = action(async () => {
    const { name, value = String } = CHOICES[choice.value];
    const signed_decision = await kernel.key.sign({ typ: "soos-hem-decision+jws", kid: kernel.key.fingerprint }, {
      version: 1,
      aud: kernel.id,
      hem_id,
      principal_id: party.party_id,
      decision: choice.value,
      timestamp: new Date().toISOString(),
      rationale: rationale.value || undefined,
      ...(name && { [name]: value(detail.querySelector("input, textarea, select").value) }),
    });
    const { entry, permit, denial } = await kernel.call("EscalationService/Decide", { signed_decision });
    if (denial) notify(`The request is denied all the same: ${denial.deny_code}, ${denial.deny_reason}.`, "failed");
    else if (permit) notify(`Approved. The object is now ${permit.new_state}.`);
    else notify(`Your decision is recorded as entry ${entry.log_index}.`);
    await refresh();
    document.querySelector("h1").focus({ preventScroll: true });
  });
  return h("form", { submit },
    field("Decision", choice), detail,
    field("Rationale, which is recorded for good", rationale),
    h("button", {}, "Sign and send"));
}
