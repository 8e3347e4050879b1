"""The state changes caused by APS and gateway entries."""

from appliance.kernel.core.state import State
from appliance.kernel.registry import involvement
from attestation.records import events
from attestation.records.log.header import Header


def apply(state: State, header: Header, event: events.Event) -> None:
    state.aps.apply(state, header, event)
    match event:
        case events.DelegationRegistered():
            for name in state.aps.delegations[event.delegation.delegation_id].parties:
                involvement.note(state, name, str(header.so_id))
        case events.DelegationRevoked():
            parties = state.aps.delegations[event.delegation_id].parties
            involvement.count_revoked(state, parties, event.revoked_by, event.revocation_reason, 1)
        case events.CallDecided() if event.ends_by:
            state.deadlines["call", str(event.receipt.prev)] = event.ends_by.timestamp()
        case events.CallEnded():
            del state.deadlines["call", state.aps.call_of[event.receipt.receipt_id]]
        case events.CredentialSet():
            state.credentials[event.upstream] = event.credential_id
