// The page that lists the user's escalations, and signs their decisions.

import { argumentsOf } from "./arguments.js";
import { action, facts, field, h, notify, quote, when } from "./dom.js";
import { typeOf, unlessHidden } from "./kernel.js";
import { factsOf, hashOf, progress } from "./request.js";
import { timeline } from "./timeline.js";

// Each decision's label, and the field that it needs besides the rationale.
const CHOICES = {
  APPROVE: { label: "Approve" },
  APPROVE_WITH_CONSTRAINTS: {
    label: "Approve, with constraints",
    name: "constraints",
    ask: () => field("Cedar forbid policies for all later requests", h("textarea", { rows: 4, required: true })),
  },
  REDIRECT: {
    label: "Redirect to another state",
    name: "redirect_target_state",
    ask: ({ states }) => field("The state that the agent should aim for",
      states ? h("select", { required: true }, ["", ...states].map((each) => h("option", {}, each))) : h("input", { required: true })),
  },
  REJECT: { label: "Reject this request" },
  DEFER: {
    label: "Decide later",
    name: "defer_seconds",
    ask: () => field("Hours to add to the deadline", h("input", { type: "number", min: 1, max: 720, value: 4, required: true })),
    value: (text) => Number(text) * 3600,
  },
  TERMINATE: { label: "Terminate, and revoke the agent's authority" },
};

// The labels for an incident that asks whether a tool call had its effect.
const ANSWERS = { APPROVE: "Approve: it happened", REJECT: "Reject: it did not happen" };
const asksOutcome = ({ cedar_action, call, trigger_detail }) =>
  !cedar_action && !call && trigger_detail.some((cause) => cause.startsWith("OUTCOME_UNKNOWN:"));

export async function escalationsPage(view) {
  const cards = new Map();
  const list = h("div");
  const none = h("p", { class: "quiet" }, "No requests are waiting for you.");

  // An unchanged card is not rebuilt, so it keeps whatever the user has typed into it.
  async function refresh() {
    const replies = await view.kernel.call("EscalationService/ListEscalations");
    const waiting = new Map(replies.map(({ escalation: each }) => [each.request.log_index, each]));
    for (const [index, { node }] of cards) {
      if (waiting.has(index)) continue;
      node.remove();
      cards.delete(index);
    }
    for (const [index, escalation] of waiting) {
      const old = cards.get(index), version = `${escalation.timeout_at} ${escalation.available_decisions}`;
      if (old?.version !== version) {
        const made = { version, ...card(view, escalation, refresh) };
        if (old) old.node.replaceWith(made.node);
        else list.append(made.node);
        cards.set(index, made);
      }
      cards.get(index).update(escalation);
    }
    none.hidden = cards.size > 0;
  }

  await refresh();
  view.repeat(refresh);
  return [none, list];
}

function card(view, escalation, refresh) {
  const request = JSON.parse(escalation.request.json);
  // Most incidents have no facts, and neither has a request that an earlier release held.
  const { idp, call, facts: shown } = request;
  const asked = call?.tool ?? request.cedar_action;
  const [known, unit, approvals] = [{}, h("span"), h("div")];
  const leadsTo = h("span", {}, shown?.new_state && ` → ${shown.new_state}`);

  const whole = h("div", {}, h("p", { class: "quiet" }, "Loading…"));
  let loading;
  // Shows a tool call's arguments. After a failure, the next use loads them again.
  const showArguments = () => (loading ??= argumentsOf(view.kernel, request).then((node) => {
    whole.replaceChildren(node);
    whole.dataset.shown = true;
  }, (error) => {
    loading = undefined;
    whole.replaceChildren(h("p", { class: "failed" }, error.message));
    throw error;
  }));
  known.checkShown = async () => {
    if (!call || whole.dataset.shown) return;
    await showArguments();
    throw new Error("The call's arguments have only just loaded. Read them, and then decide again.");
  };

  // Loads the details that the request lacks, if the policy lets this user read them.
  async function complete() {
    const { kernel } = view, { so_id } = request;
    history.replaceChildren(await timeline(kernel, so_id, 8));
    const found = await unlessHidden(kernel.call("GovernanceService/GetObject", { so_id }));
    const machine = found && (await typeOf(kernel, found.object)).state_machine;
    const edge = machine?.transitions.find((each) => each.from === request.current_state && each.cedar_action === asked);
    known.states = machine?.states;
    if (edge && !call && !shown) leadsTo.textContent = ` → ${edge.to}`;
    const delegations = (call && (await unlessHidden(kernel.call("PassportService/ListDelegations", { so_id })))) || [];
    const agentDelegations = delegations.map((each) => JSON.parse(each.delegation_json)).filter((each) => each.subject === request.agent_id);
    const units = new Set(agentDelegations.map((each) => each.authority.spend.unit));
    unit.replaceChildren(h("span", {}, " ", (units.size === 1 && [...units][0]) || "in the tool's unit"));
  }

  const history = h("div", {}, h("p", { class: "quiet" }, "Loading…"));
  // Details load only when the card scrolls into view, because a revocation can create a thousand cards.
  const watcher = new IntersectionObserver(([seen]) => {
    if (!seen.isIntersecting) return;
    watcher.disconnect();
    if (call) showArguments().catch(() => {});
    complete().catch((error) => history.replaceChildren(h("p", { class: "failed" }, error.message)));
  }, { rootMargin: "100%" });
  watcher.observe(history);
  const values = (named) => Object.entries(named ?? {}).map(([name, value]) => h("div", {}, `${name} = ${JSON.stringify(value)}`));
  const performs = shown?.new_state ? `, which performs ${shown.action}` : "", isQuestion = asksOutcome(request);
  const title = isQuestion ? `Did ${shown.action} happen?`
    : call ? `An agent asks to call the tool ${asked}${performs}` : asked && `${request.agent_id} asks for ${asked}`;
  const node = h("article", {},
    h("h2", {}, title || "An incident has frozen an object"),
    h("div", { class: "columns" },
      h("div", {},
        shown && [factsOf(shown), h("h3", {}, "The request")],
        facts([
          ["Object", h("a", { href: `#objects/${request.so_id}` }, request.so_id)],
          ["State", [request.current_state, leadsTo]],
          ["Agent", shown ? [shown.agent, shown.delegated_by.toReversed().map((each) => `, through ${each}`)] : call && request.agent_id],
          ["Principal", shown?.principal],
          ["Why it was escalated", [request.trigger_detail.join(", "), (isQuestion || !shown ? request : shown).rationales.map(quote)]],
          ["Fields to change", !shown && Object.keys(request.zone_a_update).length ? values(request.zone_a_update) : null],
          ...(call ? [
            ["Arguments", shown ? null : values(call.arguments)],
            ["Cost", call.spend ? [call.spend, unit] : "Nothing"],
            ["Reversibility", call.reversibility],
          ] : []),
          ["Decide by", escalation.timeout_at ? when(escalation.timeout_at) : "The deadline has passed"],
        ]),
        call && [h("h3", {}, "All arguments, as the agent wrote them"), whole],
        idp?.reasoning_basis || idp?.declared_goal ? h("h3", {}, "What the agent claims (not verified)") : null,
        facts([
          ["Goal", quote(idp?.declared_goal?.description)],
          ["Reason", quote(idp?.reasoning_basis?.description)],
          ["Confidence", idp?.confidence_level],
        ]),
        approvals,
        form(view, request, escalation.available_decisions, known, refresh)),
      h("div", {}, h("h3", {}, "The object's history"), history)));
  return { node, update: (latest) => approvals.replaceChildren(...progress(request, latest)) };
}

function form({ kernel, party }, request, open, known, refresh) {
  const { hem_id, facts: shown } = request, labels = asksOutcome(request) ? ANSWERS : {};
  const detail = h("div");
  const rationale = h("input", { maxlength: 1000 });
  const change = () => {
    detail.replaceChildren(CHOICES[choice.value]?.ask?.(known) ?? "");
    rationale.required = choice.value === "TERMINATE";
  };
  const choice = h("select", { required: true, change },
    h("option", { value: "" }, "Choose…"),
    open.filter((name) => CHOICES[name]).map((name) => h("option", { value: name }, labels[name] ?? CHOICES[name].label)));
  const submit = action(async () => {
    const { name, value = String } = CHOICES[choice.value];
    if (choice.value === "APPROVE") await known.checkShown();
    const signed_decision = await kernel.key.sign({ typ: "soos-hem-decision+jws", kid: kernel.key.fingerprint }, {
      version: 1,
      aud: kernel.id,
      hem_id,
      principal_id: party.party_id,
      decision: choice.value,
      timestamp: new Date().toISOString(),
      rationale: rationale.value || undefined,
      facts_sha256: shown ? await hashOf(shown) : undefined,
      ...(name && { [name]: value(detail.querySelector("input, textarea, select").value) }),
    });
    const { entry, permit, denial, approvals_missing } = await kernel.call("EscalationService/Decide", { signed_decision });
    if (denial) notify(`Your decision is recorded, but the request was still denied: ${denial.deny_code}, ${denial.deny_reason}.`, "failed");
    else if (permit) notify(`Approved. The object is now ${permit.new_state}.`);
    else if (approvals_missing) notify(`Your approval is recorded. The request needs ${approvals_missing} more.`);
    else notify(`Your decision is recorded as entry ${entry.log_index}.`);
    await refresh();
    document.querySelector("h1").focus({ preventScroll: true });
  });
  return h("form", { submit },
    field("Decision", choice), detail,
    field("Rationale (recorded permanently)", rationale),
    h("button", {}, "Sign and send"));
}
