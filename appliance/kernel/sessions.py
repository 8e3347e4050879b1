"""Opening a session: one agent, under one mandate, on one object."""

from appliance.kernel import mandates, roles
from appliance.kernel.decision import Draft, Moment, Scope
from appliance.kernel.mandate_steps import MandateSettings
from appliance.kernel.state import State
from attestation.encoding import ids
from attestation.errors import Denied
from attestation.records import events
from attestation.records.mandate import PresentedMandate
from attestation.records.party import Role
from attestation.rules.deny_codes import DenyCode


def open_session(
    state: State, moment: Moment, settings: MandateSettings, caller: str, presented: PresentedMandate
) -> list[Draft]:
    mandate = presented.claims
    if refusal := mandates.refuse_holder(state, moment.now, settings, caller, mandate.so_id, presented):
        return [refusal]
    agent = roles.party_in_role(state, caller, Role.AGENT)
    if agent is None or agent.party_id != mandate.sub:
        reason = f"the Party Registry has no agent {mandate.sub} with the mandate's cnf key"
        return [
            mandates.denial(state, mandate.so_id, presented, Denied(DenyCode.AGENT_NOT_REGISTERED, reason))
        ]
    xpid = ids.xpid(state.kernel_id, agent.hash)
    scope = Scope(mandate.so_id, agent.party_id, mandate.jti, moment.uuid7("session"), xpid)
    return [
        Draft(events.SessionOpened(moment.secret("disclosure")), scope),
        Draft(events.XpidDerived(agent.hash, "1.0"), scope),
    ]
