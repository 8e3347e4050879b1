// The words for an escalation's summary, which the inbox and a request's page share.

import { h } from "../dom.js";
import { badge, counted, timeLeft } from "../widgets.js";

const INCIDENTS = {
  MANDATE_REVOKED: "A mandate was revoked while its session was open",
  HEM_TIER0_OBSERVED: "The agent attempted a prohibited action",
  ZONE_B_INTEGRITY: "An attachment is missing or altered",
  MANDATE_TREE_INCONSISTENT: "A mandate is missing from the log",
  LOG_DAMAGED: "Stored entries were damaged",
  ACD_VALIDATION_FAILED: "The agent's disclosures keep failing",
};

const OBSTACLES = {
  MANDATE_REVOKED: "the agent's mandate is revoked",
  MANDATE_SUSPENDED: "the agent's mandate is suspended",
  MJWT_EXPIRED: "the agent's mandate has expired",
  APS_REVOKED: "the agent's delegation is revoked",
  APS_SUSPENDED: "the agent's delegation is suspended",
  APS_TIME: "the agent's delegation has expired",
  APS_BARRED: "the agent is barred",
  APS_PASSPORT_INVALID: "the agent's passport has expired",
  APS_ROOT_UNTRUSTED: "the delegation's issuer is no longer trusted",
  AGENT_NOT_REGISTERED: "the agent's key was removed",
  AGENT_PAUSED: "the agent is paused",
  KERNEL_PAUSED: "every agent is paused",
  HEM_CONTEXT_CHANGED: "the object has changed",
};

const ENDINGS = {
  APPROVE: "Approved",
  APPROVE_WITH_CONSTRAINTS: "Approved",
  REJECT: "Rejected",
  REDIRECT: "Redirected",
  TERMINATE: "Terminated",
  TIMED_OUT: "Timed out",
  WITHDRAWN: "Withdrawn",
};
const ENDINGS_BY_KIND = {
  INCIDENT: { APPROVE: "Acknowledged" },
  OUTCOME_UNKNOWN: { APPROVE: "It happened", REJECT: "It did not happen" },
};

export const isHeld = ({ kind }) => kind === "TRANSITION" || kind === "TOOL_CALL";

// An agent may have written the reference, so it is quoted unless it is one plain word.
const referenceOf = ({ reference }) => h("bdi", {}, /^[\w./-]+$/.test(reference) ? reference : JSON.stringify(reference));

// The reference of a tool call that performs no transition may be an argument, so it must not appear to identify the object.
export function nameOf(summary) {
  const isCall = summary.kind === "TOOL_CALL" && !summary.new_state;
  if (isCall) return ["Call of ", summary.tool, summary.reference && [" for ", referenceOf(summary)]];
  return [summary.type_name, " ", summary.reference ? referenceOf(summary) : `…${summary.so_id.slice(-8)}`];
}

// An agent that has only a passport is known by its DID. A request's page has the whole DID.
export const agentOf = ({ agent }) => (/^did:.{32}/.test(agent) ? `Passport …${agent.slice(-12)}` : agent);

// Several amounts each have their label.
export const amountsOf = ({ amounts }) =>
  amounts.map(({ label, text }, number) => [number > 0 && ", ", amounts.length > 1 && [label, " "], text]);

// Names the object and the amount, for a question or a result.
export const subjectOf = (summary) => [nameOf(summary), summary.amounts.length > 0 && [" (", amountsOf(summary), ")"]];

export function askedOf({ kind, action, tool, new_state }) {
  if (kind === "INCIDENT") return INCIDENTS[action] ?? action;
  if (kind === "OUTCOME_UNKNOWN") return ["Did ", action, " happen?"];
  if (kind === "TRANSITION") return action;
  return new_state ? [action, " by the tool ", tool] : ["a call of the tool ", tool];
}

export const requestOf = (summary) => [agentOf(summary), summary.resolution ? " asked for " : " asks for ", askedOf(summary)];

export const endingOf = (kind, decision) => ENDINGS_BY_KIND[kind]?.[decision] ?? ENDINGS[decision];

export const deadlineOf = ({ kind, resolution, timeout_at }) =>
  resolution ? badge(endingOf(kind, resolution)) : timeout_at ? timeLeft(timeout_at) : badge("Overdue", "failed");

// Returns the tone and the sentence that say where an escalation stands for this user.
export function standingOf(summary, party_id) {
  const { kind, resolution, obstacle, timeout_at, approved_by, approvals_missing } = summary;
  if (resolution) return ["neutral", "No longer waiting"];
  if (obstacle) return ["failed", `Cannot be approved: ${OBSTACLES[obstacle.code] ?? obstacle.reason}`];
  if (!isHeld(summary)) return ["degraded", kind === "INCIDENT" ? "Incident: the object is frozen" : "The outcome is unknown"];
  if (!timeout_at) return ["failed", "Cannot be approved: its time has run out"];
  if (!approvals_missing) return ["info", "An approver must confirm"];
  if (approved_by.includes(party_id)) return ["info", `You have approved. Needs ${approvals_missing} more`];
  return ["info", `Needs ${counted(approvals_missing, approved_by.length ? "more approval" : "approval")}`];
}
