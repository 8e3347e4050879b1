"""How entries change the controls. Nothing is validated, so that no later rule makes an old log unreadable."""

from attestation.records import events
from attestation.records.log.header import Header
from attestation.rules.controls import groups
from attestation.rules.views import StateView


def apply(state: StateView, header: Header, event: events.Event) -> None:
    match event:
        case events.MembershipEvent():
            groups.apply(state.controls, event)
