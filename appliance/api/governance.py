"""GovernanceService."""

import asyncio
from collections.abc import AsyncIterator, Sequence

from appliance.api.backend import Backend
from appliance.api.calls import Service, reference
from appliance.kernel import mandates, objects, sessions, transitions
from appliance.kernel.apply import created_object
from appliance.kernel.state import SovereignObject
from appliance.ledger.transaction import Transaction
from appliance.wire import entry_pb2
from appliance.wire import governance_pb2 as wire
from appliance.wire.zone import decode_zone, encode_zone
from attestation.encoding import canonical
from attestation.encoding.ids import Name
from attestation.records import events
from attestation.records.entry import Entry
from attestation.records.mandate import PresentedMandate
from attestation.records.proof import Proof
from attestation.rules.cedar_schema import READ_OBJECT, READ_STREAM

PAGE = 64


class GovernanceService:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._settings = backend.mandates

    def describe(self) -> Service:
        return Service(
            wire.DESCRIPTOR.services_by_name["GovernanceService"],
            {
                "CreateObject": self._create_object,
                "BindMandate": self._bind_mandate,
                "RevokeMandate": self._revoke_mandate,
                "OpenSession": self._open_session,
                "Transition": self._transition,
                "GetObject": self._get_object,
                "ReadStream": self._read_stream,
            },
        )

    async def _create_object(
        self, request: wire.CreateObjectRequest, proof: Proof
    ) -> wire.CreateObjectResponse:
        zone_a = decode_zone(request.zone_a)
        [entry] = await self._backend.change(
            proof,
            lambda turn: objects.create_object(
                turn.state, turn.moment, proof.caller, request.so_type_id, zone_a
            ),
        )
        created = created_object(str(entry.header.so_id), entry.event_as(events.SoCreated))
        return wire.CreateObjectResponse(entry=reference(entry), object=_object(created))

    async def _bind_mandate(self, request: wire.BindMandateRequest, proof: Proof) -> wire.BindMandateResponse:
        presented = PresentedMandate.parse(request.mandate_jwt)
        [entry] = await self._backend.change(
            proof,
            lambda turn: mandates.bind_mandate(turn.state, turn.now, self._settings, proof.caller, presented),
        )
        if isinstance(entry.event, events.Denial):
            return wire.BindMandateResponse(entry=reference(entry), denial=_denial(entry.event))
        return wire.BindMandateResponse(entry=reference(entry), mandate_id=entry.header.mandate_id)

    async def _revoke_mandate(
        self, request: wire.RevokeMandateRequest, proof: Proof
    ) -> wire.RevokeMandateResponse:
        [entry] = await self._backend.change(
            proof,
            lambda turn: mandates.revoke_mandate(
                turn.state, turn.now, proof.caller, request.mandate_id, request.reason
            ),
        )
        return wire.RevokeMandateResponse(entry=reference(entry))

    async def _open_session(self, request: wire.OpenSessionRequest, proof: Proof) -> wire.OpenSessionResponse:
        presented = PresentedMandate.parse(request.mandate_jwt)
        [entry, *_] = await self._backend.change(
            proof,
            lambda turn: sessions.open_session(
                turn.state, turn.moment, self._settings, proof.caller, presented
            ),
        )
        if isinstance(entry.event, events.Denial):
            return wire.OpenSessionResponse(entry=reference(entry), denial=_denial(entry.event))
        session = wire.Session(
            session_id=entry.header.session_id,
            xpid=entry.header.xpid,
            acd_base_uri=self._backend.endpoints.session(entry.event_as(events.SessionOpened).disclosure_id),
        )
        return wire.OpenSessionResponse(entry=reference(entry), session=session)

    async def _transition(self, request: wire.TransitionRequest, proof: Proof) -> wire.TransitionResponse:
        parsed = transitions.TransitionRequest(
            canonical.convert(request.so_id, Name, "so_id"),
            canonical.convert(request.cedar_action, Name, "cedar_action"),
            PresentedMandate.parse(request.mandate_jwt),
            request.signed_intent,
        )
        entries = await self._backend.change(
            proof,
            lambda turn: transitions.transition(
                turn.state, turn.moment, self._settings, proof.caller, parsed
            ),
        )
        [entry] = [
            each for each in entries if isinstance(each.event, events.Denial | events.StateTransitioned)
        ]
        if isinstance(entry.event, events.Denial):
            return wire.TransitionResponse(entry=reference(entry), denial=_denial(entry.event))
        moved = entry.event_as(events.StateTransitioned)
        permit = wire.Permit(new_state=moved.to_state, new_phase=moved.phase)
        return wire.TransitionResponse(entry=reference(entry), permit=permit)

    async def _get_object(self, request: wire.GetObjectRequest, proof: Proof) -> wire.GetObjectResponse:
        found = await self._backend.read(
            proof,
            lambda turn: objects.find_readable(
                turn.state, turn.now, proof.caller, request.so_id, READ_OBJECT
            ),
        )
        return wire.GetObjectResponse(object=_object(found))

    async def _read_stream(
        self, request: wire.ReadStreamRequest, proof: Proof
    ) -> AsyncIterator[wire.ReadStreamResponse]:
        def authorize(turn: Transaction) -> int:
            objects.find_readable(turn.state, turn.now, proof.caller, request.so_id, READ_STREAM)
            return turn.size

        end = await self._backend.read(proof, authorize)
        places = self._backend.ledger.log.stream(request.so_id, request.from_log_index, end)
        for start in range(0, len(places), PAGE):
            for entry in await asyncio.to_thread(self._load, places[start : start + PAGE]):
                yield wire.ReadStreamResponse(entry=entry)

    def _load(self, places: Sequence[int]) -> list[entry_pb2.Entry]:
        archive = self._backend.ledger.log.archive
        return [
            entry_pb2.Entry(
                log_index=entry.header.log_index,
                event_id=entry.header.event_id,
                event_type=entry.event_type,
                json=entry.signed.to_json(),
            )
            for entry in (Entry.read(archive.entry(place)) for place in places)
        ]


def _object(found: SovereignObject) -> wire.SovereignObject:
    return wire.SovereignObject(
        so_id=found.so_id,
        so_type_id=found.so_type_id,
        human_principal_id=found.human_principal_id,
        gec_id=found.gec_id,
        created_at=found.created_at,
        current_state=found.current_state,
        current_phase=found.current_phase,
        state_entered_at=found.state_entered_at,
        zone_a=encode_zone(found.zone_a),
    )


def _denial(event: events.Denial) -> wire.Denial:
    denial = wire.Denial(deny_code=event.deny_code, deny_reason=event.deny_reason)
    if isinstance(event, events.DenyRecorded):
        denial.prior_denial_count, denial.idp_ref = event.prior_denial_count, event.idp_id
    return denial
