"""Asks the type's Cedar policy, with the attributes of SOV §7.1 and IDP §5.4."""

from datetime import datetime

from appliance.kernel.state import BoundMandate, Session, SovereignObject, State
from attestation.encoding.canonical import JsonObject
from attestation.records.events import CedarDecision
from attestation.records.intent import Intent
from attestation.rules import cedar


def live_mandates(state: State, target: SovereignObject, now: datetime) -> list[BoundMandate]:
    return [bound for jti in target.mandate_ids if (bound := state.mandates[jti]).is_live(now)]


def permits_reading(state: State, now: datetime, target: SovereignObject, agent_id: str, action: str) -> bool:
    context = _object_context(state, now, target, prior_denials=0)
    return _policy_set(state, target).evaluate(agent_id, action, target.so_id, context).permitted


def judge_transition(
    state: State, now: datetime, target: SovereignObject, session: Session, intent: Intent
) -> tuple[bool, CedarDecision]:
    action = intent.requested_action
    context = _object_context(state, now, target, session.denials)
    context["idp"] = {
        "profile": intent.profile,
        "reasoning_basis": {"type": intent.basis_type},
        "reasoning_mode": intent.reasoning_mode,
        "hem_urgency": intent.hem_urgency,
        # Cedar has no null. An intent that states no confidence has none.
        "confidence_level": cedar.decimal(intent.confidence_level or 0),
        "prior_denial_count": state.denials.get((session.session_id, action), 0),
    }
    policy_set = _policy_set(state, target)
    verdict = policy_set.evaluate(session.agent_id, action, target.so_id, context)
    return verdict.permitted, CedarDecision(
        state.require_policy().hash, policy_set.name, context, verdict.determining_policies, verdict.errors
    )


def _policy_set(state: State, target: SovereignObject) -> cedar.PolicySet:
    return state.require_policy().sets[state.types[target.so_type_id].cedar_policy_set_uri]


def _object_context(state: State, now: datetime, target: SovereignObject, prior_denials: int) -> JsonObject:
    return {
        "so": {
            "so_id": target.so_id,
            "so_type_id": target.so_type_id,
            "current_state": target.current_state,
            "current_phase": target.current_phase,
            "human_principal_id": target.human_principal_id,
            "prior_denial_count": prior_denials,
            "mandate_count": len(live_mandates(state, target, now)),
        },
        "zone_a": target.zone_a,
    }
