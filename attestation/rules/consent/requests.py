"""Finds the consent that applies to a request, from the state of the kernel or of an audit."""

from collections.abc import Iterator
from datetime import datetime
from itertools import islice

from attestation.encoding.canonical import JsonObject
from attestation.errors import Denied
from attestation.records import events
from attestation.records.governance.bundle import CapProfile
from attestation.records.governance.consent import ConsentGate, purposes_in
from attestation.records.governance.decision import CedarDecision
from attestation.records.governance.mandate import Mandate
from attestation.rules.consent import gates
from attestation.rules.mandates import mandate_steps, scope
from attestation.rules.mandates.mandate_tree import MandateTree
from attestation.rules.policies.cedar import Query
from attestation.rules.views import StateView

# The number of an agent's mandates that are tried for a tool call. Each may be read from disk.
MAX_MANDATES = 16


def facts_of(state: StateView, mandate: Mandate | None, now: datetime) -> gates.ConsentFacts:
    if mandate is None or (consent := mandate.consent_scope) is None:
        return gates.ABSENT
    return gates.ConsentFacts(
        status=state.controls.consents.status(consent, mandate.human_principal_id, now),
        reference=consent.consent_reference,
        purpose_codes=purposes_in(mandate.purpose_code) or consent.purpose_codes,
        data_categories=consent.data_categories,
        jurisdiction=consent.jurisdiction,
        governing_law=consent.governing_law,
        expiry=consent.expiry,
        source="INHERITED_FROM_PARENT" if mandate.parent_mandate_id else "MJWT",
    )


def context_of(state: StateView, mandate: Mandate | None, now: datetime) -> JsonObject:
    return gates.context_of(facts_of(state, mandate, now))


def check_mandate(
    state: StateView, profile: CapProfile, action: str, mandate: Mandate | None, now: datetime
) -> None:
    """Checks an action's consent outside its evaluation, such as just before a tool runs. Raises `Denied`."""
    if gate := profile.consent.get(action):
        gates.check(gate, context_of(state, mandate, now))


def mandate_for_call(
    state: StateView, gate: ConsentGate, agent: str, so_id: str, tree: MandateTree, now: datetime
) -> Mandate | None:
    """
    Returns the mandate whose consent a tool call rests on, because a delegation carries none.

    It is the agent's newest mandate for the delegation's object that has enough consent, or else the newest
    that has any.
    """
    found = list(_with_consent(state, agent, so_id, tree, now))
    for mandate in found:
        context = context_of(state, mandate, now)
        try:
            gates.check(gate, context)
        except Denied:
            continue
        if context["data_subject_consent_present"]:
            return mandate
    return found[0] if found else None


def use_of(
    gate: ConsentGate, query: Query, mandate: Mandate | None, decision: CedarDecision
) -> events.ConsentUsed | None:
    """Returns the entry that must precede a permit, or None if the permit had no valid consent."""
    consent, context = mandate and mandate.consent_scope, query.context
    if not (mandate and consent and context["data_subject_consent_present"]):
        return None
    return events.ConsentUsed(
        cedar_action=query.action,
        consent_mandate_id=mandate.jti,
        consent_reference=consent.consent_reference,
        consent_timestamp=consent.consent_timestamp,
        consenting_party=consent.consenting_party,
        consent_source=context["consent_source"],
        consent_expiry=consent.expiry,
        jurisdiction=consent.jurisdiction,
        governing_law=consent.governing_law,
        purpose_codes_active=tuple(context["consent_purpose_codes"]),
        purpose_code_required=gate.purpose,
        data_categories_accessed=gate.data_categories,
        cedar_policy_ids=decision.determining_policies,
        citations=decision.citations,
    )


def _with_consent(
    state: StateView, agent: str, so_id: str, tree: MandateTree, now: datetime
) -> Iterator[Mandate]:
    if so_id not in state.controls.consents.of_object:
        return
    target, names = state.objects[so_id], state.names_of(agent)
    own = (each for each in reversed(tree.live(now, state.party_revocations)) if each.holder in names)
    for member in islice(own, MAX_MANDATES):
        mandate = state.mandates[member.jti].claims
        try:
            mandate_steps.check_in_force(state, mandate, target, now)
            mandate_steps.check_registered(state, mandate)
            scope.check_restrictions(mandate, target.position.state, target.current_phase)
        except Denied:
            continue
        if mandate.consent_scope:
            yield mandate
