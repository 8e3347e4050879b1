// Offers the decisions on an escalation, signs the one that the user confirms, and reports what the log says about it.

import { action, field, fill, h } from "../dom.js";
import { sha256, utf8 } from "../key.js";
import { link } from "../router.js";
import { confirmation, counted } from "../widgets.js";
import { constraintsField } from "./constraints.js";
import { agentOf, askedOf, subjectOf } from "./summary.js";

const APPROVALS = ["APPROVE", "APPROVE_WITH_CONSTRAINTS"];

// The decision that has no reply yet, by its escalation's id. It is remembered while the reader is on another page.
const unanswered = new Map();

// RFC 8785, which takes its forms of strings and numbers from JSON.stringify.
function canonical(value) {
  if (Array.isArray(value)) return `[${value.map(canonical).join(",")}]`;
  if (value === null || typeof value !== "object") return JSON.stringify(value);
  return `{${Object.keys(value).sort().map((name) => `${JSON.stringify(name)}:${canonical(value[name])}`).join(",")}}`;
}

// Returns each decision's button, the name of its record, and the question that comes first. A decision that needs a value has
// `inputs`, and `values` reads them. The inputs are made once, so that they keep their text if the kernel refuses it.
function choicesFor(request, first, rationale) {
  const { summary } = first, { new_state } = summary, agent = agentOf(summary);
  const [constraints, constraintsInputs] = constraintsField(request);
  const state = h("select", { required: true }, ["", ...first.redirect_states].map((each) => h("option", { value: each }, each || "Choose…")));
  const hours = h("input", { type: "number", min: 1, max: 720, value: 4, required: true });
  const reason = h("input", { dir: "auto", maxlength: 1000, required: true, pattern: ".*\\S.*" });
  const goesAhead = ({ approvals_missing }) => [
    approvals_missing > 1 ? `After ${counted(approvals_missing - 1, "more approval")}, ` : "With your approval, ",
    agent, " may go ahead with ", askedOf(summary), new_state && new_state !== request.current_state && [", and the object becomes ", new_state], ".",
  ];
  const byKind = {
    INCIDENT: {
      APPROVE: { label: "Acknowledge", record: "acknowledgement for", title: "Acknowledge the incident on ",
        effect: () => "The incident no longer freezes the object. This restores no authority and repairs no damage." },
    },
    OUTCOME_UNKNOWN: {
      APPROVE: { label: "Approve: it happened", record: "answer for", title: ["Confirm that ", summary.action, " happened for "],
        effect: () => ["The object becomes ", new_state, "."] },
      REJECT: { label: "Reject: it did not happen", record: "answer for", title: ["Confirm that ", summary.action, " did not happen for "],
        effect: () => ["The object stays ", request.current_state, ", and the agent may call the tool again."] },
    },
  };
  return {
    APPROVE: { label: "Approve", record: "approval of", title: "Approve ", effect: goesAhead },
    REJECT: { label: "Reject", record: "rejection of", title: "Reject ",
      effect: () => ["The request ends. ", agent, " keeps its authority, and can read your reason."] },
    DEFER: { label: "Decide later", record: "deferral of", title: "Extend the deadline for ", confirm: "Extend the deadline",
      effect: () => "The request keeps waiting.",
      inputs: field("Hours to add", hours), values: () => ({ defer_seconds: hours.valueAsNumber * 3600 }) },
    REDIRECT: { label: "Redirect", record: "redirect of", title: "Redirect ",
      effect: () => ["The request ends, and ", agent, " is told to aim for another state."],
      inputs: field("State to aim for", state), values: () => ({ redirect_target_state: state.value }) },
    APPROVE_WITH_CONSTRAINTS: { label: "Approve with constraints", record: "approval of", title: "Approve ", effect: goesAhead,
      inputs: constraintsInputs, values: () => ({ constraints: constraints.value }) },
    TERMINATE: { label: "Stop the agent", record: "decision to stop the agent on", title: "Stop the agent on ", confirm: "Revoke its authority",
      effect: () => ["This revokes the authority of ", agent, " for this object, and everything that it has delegated from it."],
      prepare: () => (reason.value ||= rationale.value),
      inputs: field("Reason for stopping", reason), values: () => ({ rationale: reason.value }) },
    ...byKind[summary.kind],
  };
}

// Returns a result and its tone. `answer` has the fields of Decide's reply.
function resultOf({ about }, { entry, decision_log_index, permit, denial, approvals_missing }) {
  const recorded = [about(), ` is recorded as entry ${decision_log_index ?? entry.log_index}`];
  if (denial) return [[recorded, ", but the kernel denied the request: ", denial.deny_reason, "."], "failed"];
  const next = permit ? [" The object is now ", permit.new_state, "."] : approvals_missing > 0 && ` The request needs ${approvals_missing} more.`;
  return [[recorded, ".", next], "ok"];
}

// Finds a signed decision among an escalation's steps, and returns what Decide answered, or would have answered.
function answerInLog({ hash }, { steps, permit, denial, summary }) {
  const entry = steps.find((each) => each.decision_sha256 === hash);
  if (!entry) return null;
  if (entry.event_type === "HEM_DECISION_REFUSED") return { entry, denial: { deny_reason: entry.detail } };
  if (entry.event_type === "HEM_APPROVAL_RECORDED") return { entry, approvals_missing: summary.approvals_missing };
  return APPROVALS.includes(entry.decision) ? { entry, permit, denial } : { entry };
}

// `first` is the reply that the page was drawn from, and `read` asks the kernel for a new one.
export function decisionPanel(view, request, first, read) {
  const { kernel, party, memory } = view, { hem_id, facts } = request;
  let latest = first, offered = [], isDrawn = false;
  const input = () => (memory.rationale = rationale.value);
  const rationale = h("input", { dir: "auto", maxlength: 1000, value: memory.rationale, input });
  const choices = choicesFor(request, first, rationale);

  async function send(decision, { record, values }) {
    const signed_decision = await kernel.key.sign({ typ: "soos-hem-decision+jws", kid: kernel.key.fingerprint }, {
      version: 1,
      aud: kernel.id,
      hem_id,
      principal_id: party.party_id,
      decision,
      timestamp: new Date().toISOString(),
      rationale: rationale.value || undefined,
      facts_sha256: facts ? await sha256(utf8(canonical(facts))) : undefined,
      ...values?.(),
    });
    // A node can be in one place only, so `about` makes new ones each time.
    const sent = { hash: await sha256(utf8(signed_decision)), about: () => [`Your ${record} `, subjectOf(first.summary)] };
    if (!unanswered.has(hem_id)) unanswered.set(hem_id, sent);
    const onUnknown = (checkAgain) => (sent.checkAgain = checkAgain);
    try {
      return resultOf(sent, await kernel.change("EscalationService/Decide", { signed_decision }, sent.about(), onUnknown));
    } catch (error) {
      // An error can follow a lost reply, so the log has the last word.
      const reply = await read().catch(() => null), answer = reply && answerInLog(sent, reply);
      if (answer) return resultOf(sent, answer);
      if (!reply && error.outcomeUnknown) return [[sent.about(), " has no answer. ", error.message], "degraded"];
      return [[sent.about(), " is not recorded. ", error.outcomeUnknown ? "The log does not have it, so decide again." : error.message], "failed"];
    } finally {
      if (unanswered.get(hem_id) === sent) unanswered.delete(hem_id);
    }
  }

  const decide = (decision, choice) => action(async () => {
    const { title, effect, inputs, label, confirm = label } = choice;
    delete node.dataset.answered;
    choice.prepare?.();
    const body = [h("p", {}, effect(latest.summary), decision !== "DEFER" && " You cannot undo this."), inputs];
    const danger = ["REJECT", "TERMINATE"].includes(decision);
    if (!(await confirmation({ title: [title, subjectOf(first.summary), "?"], body, confirm, danger }))) return;
    if (!offered.includes(decision)) throw new Error("Nothing was sent, because the request changed while you were deciding.");
    const [result, tone] = await send(decision, choice);
    view.notify(result, tone);
    if (tone === "ok") memory.rationale = rationale.value = "";
    await view.refresh();
    if (view.isOpen && !offered.includes(decision)) document.getElementById("title").focus({ preventScroll: true });
  });

  const buttons = Object.entries(choices).map(([decision, choice]) => {
    const style = { APPROVE: false, REJECT: "plain danger", TERMINATE: "plain danger" }[decision] ?? "plain";
    return h("button", { class: style, "data-decision": decision, click: decide(decision, choice) }, choice.label);
  });
  const note = h("div");
  const node = h("section", { class: "decision" }, h("h2", {}, "Your decision"),
    field("Reason (optional)", rationale, "The log keeps it permanently, so leave out personal data."),
    h("div", { class: "actions main" }, buttons.slice(0, 2)), h("div", { class: "actions others" }, buttons.slice(2)), note);

  // The log can show a decision whose reply is lost. Asking again then fetches the first answer, and has no second effect.
  function reportUnanswered(reply) {
    const sent = unanswered.get(hem_id), answer = sent && answerInLog(sent, reply);
    if (!answer || !view.isOpen) return;
    if (!sent.isReported) {
      sent.isReported = true;
      node.dataset.answered = true;
      view.notify(...resultOf(sent, answer));
    }
    sent.checkAgain?.();
  }

  // `isShown` is false while a tool's arguments cannot be shown.
  function update(reply, isShown) {
    latest = reply;
    offered = reply.useful_decisions.filter((each) => isShown || !APPROVALS.includes(each));
    for (const button of buttons) {
      const { decision } = button.dataset;
      // A button that could ever be offered keeps its place, so that no other slides under the pointer.
      if (!isDrawn) button.hidden = !(decision === "APPROVE" ? request.available_decisions : reply.escalation.available_decisions).includes(decision)
        || (decision === "REDIRECT" && !reply.redirect_states.length);
      button.classList.toggle("withdrawn", !offered.includes(decision));
    }
    isDrawn = true;
    const { obstacle, resolution } = reply.summary;
    // Once the request has ended, the panel stays only for a reason that the reader had typed and not sent.
    node.hidden = Boolean(resolution) && (!rationale.value || reply.steps.at(-1).party_id === party.party_id);
    node.classList.toggle("ended", Boolean(resolution));
    rationale.readOnly = Boolean(resolution);
    fill(note, resolution ? h("p", { class: "hint" }, "This request has ended, so your reason was not recorded.")
      : obstacle?.hem_id ? h("p", { class: "hint" }, h("a", { href: link("waiting", obstacle.hem_id) }, "Decide the incident first"))
        : obstacle ? h("p", { class: "hint" }, "You cannot approve, because ", obstacle.reason, ".")
          : !isShown ? h("p", { class: "hint" }, "You cannot approve until the call's arguments are shown.")
            : h("p", { class: "hint" }, reply.summary.kind === "INCIDENT" ? "The log records an acknowledgement as an approval."
              : facts && "Your key signs the facts on this page."));
    reportUnanswered(reply);
  }

  return { node, update };
}
