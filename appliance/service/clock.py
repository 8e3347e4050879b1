"""An operator's confirmation that the system clock is right, although the kernel finds it implausible."""

import asyncio
from concurrent.futures import Future
from dataclasses import replace
from datetime import UTC, datetime

from appliance.kernel.core import roles
from appliance.kernel.core.decision import Draft
from appliance.ledger.clock import Reading, to_milliseconds
from appliance.ledger.transaction import Transaction
from appliance.service.backend import Backend
from attestation.encoding import times
from attestation.errors import FailedPrecondition, Malformed, checking
from attestation.records.events import ClockConfirmed
from attestation.records.governance.proof import Proof
from attestation.records.log.entry import Entry
from attestation.records.log.header import Request
from attestation.rules.clock import check_confirmation


async def confirm_clock(backend: Backend, proof: Proof, reason: str) -> Entry:
    """
    Records the confirmation, and then sets the kernel's clock.

    The operator's time is the one in the proof. It must agree with the system clock, which takes the place of
    the usual check of the proof's age.
    """
    clock = backend.ledger.clock

    def record(current: Transaction) -> tuple[Entry, Reading]:
        roles.require_operator(backend.context_for(current, proof.caller).state, proof.caller)
        reading = clock.read()
        if not reading.fault:
            raise FailedPrecondition(
                "the kernel already accepts its system clock, so it needs no confirmation"
            )
        event = ClockConfirmed(
            max(current.now, reading.now), to_milliseconds(reading.system.wall), _time_of(proof), reason
        )
        now = max(event.kernel_time, event.system_time)
        with checking("the clock is not confirmed", FailedPrecondition):
            check_confirmation(event, now)
        if now >= (end := current.state.require_identity().certificate.not_after):
            raise FailedPrecondition(f"the certificate expired at {times.show(end)}; run `gec enroll` again")
        confirmed = current.at(
            replace(current.moment, now=now, clock_fault=None, clock_epoch=reading.epoch + 1)
        )
        backend.attester.current(confirmed)
        claims = proof.claims
        request = Request(proof.caller, claims.jti, claims.method, claims.body_sha256)
        [entry] = confirmed.record([Draft(event)], request)
        return entry, reading

    def set_clock(done: Future[tuple[Entry, Reading]]) -> None:
        if not (done.cancelled() or done.exception()):
            clock.confirm(done.result()[1].system)

    # The callback runs after the commit, even if the caller has gone by then.
    (recorded := backend.ledger.run(record)).add_done_callback(set_clock)
    entry, _ = await asyncio.wrap_future(recorded)
    return entry


def _time_of(proof: Proof) -> datetime:
    try:
        return datetime.fromtimestamp(proof.claims.iat, UTC)
    except (ValueError, OverflowError, OSError) as error:
        raise Malformed("the proof's iat is not a time") from error
