"""What a kernel does when its wall clock jumps, after a downtime, and when its certificate has ended."""

import dataclasses
import logging
from datetime import timedelta

import pytest
from msgspec.structs import replace
from typer.testing import CliRunner

from appliance import client
from appliance.cli import make_app
from appliance.custody.tpm import Tpm
from appliance.doctor.clock import check_clock
from appliance.doctor.findings import run_check
from appliance.identity.enrolment import enrol
from appliance.ledger.clock import Window
from appliance.ledger.transaction import Transaction
from appliance.runtime import downtime
from appliance.runtime.provisioning import next_key
from appliance.service import clock as confirmation
from appliance.wire.clock_pb2 import ConfirmClockRequest
from attestation.audit.attestations import Attestations
from attestation.errors import FailedPrecondition, Forbidden, Unauthenticated, Unavailable, VerificationError
from attestation.records.events import ClockConfirmed
from attestation.records.events.base import MANIFESTS
from tests.support.commands import gec_json
from tests.support.faults import patched
from tests.support.rig import CHECK
from tests.support.tee import operator_of

HOUR, DAY, TEN_YEARS = timedelta(hours=1), timedelta(days=1), timedelta(days=3653)
ONLY_STOPS = "the system clock is implausibly far .*; only revocations"


def mandate_id(rig):
    return list(rig.log.state.mandates)[-1]


def confirm(rig, party="operator"):
    return rig.client(party)._connection.call(ConfirmClockRequest(reason="The site was closed"))


def refused(rig, words, call):
    """Checks that a call is refused, and that nothing is recorded."""
    with rig.unchanged(), pytest.raises(Unavailable, match=words):
        call()


def diagnosis(rig):
    return run_check("clock", "", lambda: check_clock(rig.config, rig.system_time().wall))


def after_a_downtime(rig, days):
    """Makes an in-memory kernel's clock start as it does after `days` without power."""
    last = rig.log.chain.last_time
    rig.offset += days * DAY
    rig.ledger.clock.start(Window(last, last + downtime.MAX_DOWNTIME), last)


@pytest.mark.in_memory
@pytest.mark.parametrize("jump", [TEN_YEARS, DAY, -DAY])
def test_during_a_jump_the_kernel_only_takes_revocations_and_it_recovers_unaided(own_rig, jump, caplog):
    rig = own_rig
    _, _, session = rig.engage()
    rig.engage()
    rig.jump = jump
    refused(rig, ONLY_STOPS, lambda: session.transition(CHECK))
    with rig.unchanged():
        rig.run_timers()
    rig.principal.revoke_mandate(mandate_id(rig), "Stolen")
    assert abs(rig.log.chain.last_time - rig.now()) < timedelta(minutes=1)
    rig.jump = timedelta()
    assert session.transition(CHECK)
    [error] = [each.message for each in caplog.records if each.levelno == logging.ERROR]
    assert "gec clock confirm" in error


@pytest.mark.in_memory
def test_a_timer_that_is_due_waits_until_the_clock_returns(own_rig, skip_ahead):
    target, _, _ = own_rig.engage()
    own_rig.jump = HOUR
    skip_ahead(days=8)
    with own_rig.unchanged():
        own_rig.run_timers()
    own_rig.jump = timedelta()
    own_rig.run_timers()
    assert "AEP_SESSION_CLOSED" in own_rig.kinds(target)


@pytest.mark.in_memory
def test_only_a_long_downtime_needs_an_operator_whose_clock_agrees(own_rig, skip_ahead):
    rig = own_rig
    rig.engage()
    after_a_downtime(rig, 3)
    skip_ahead()
    assert rig.booking()
    with pytest.raises(FailedPrecondition, match="needs no confirmation"):
        confirm(rig)
    after_a_downtime(rig, 30)
    refused(rig, ONLY_STOPS, rig.booking)
    # The caller's clock is 30 days ahead of the kernel's time.
    rig.principal.revoke_mandate(mandate_id(rig), "Stolen")
    with rig.unchanged():
        with pytest.raises(Forbidden):
            confirm(rig, "principal")
        with patched(rig, "jump", DAY), pytest.raises(FailedPrecondition, match="the operator's clock"):
            confirm(rig)
    event = rig.log.entry(confirm(rig).log_index).event_as(ClockConfirmed)
    assert ((event.system_time - event.kernel_time).days, event.reason) == (30, "The site was closed")
    assert rig.engage(exp=int(rig.now().timestamp()) + 60)[2].transition(CHECK)


@pytest.mark.in_memory
def test_after_a_confirmed_step_back_the_kernel_waits_for_the_clock(own_rig, skip_ahead):
    rig, ahead = own_rig, own_rig.now() + HOUR
    rig.ledger.clock.confirm(rig.system_time()._replace(wall=ahead))
    skip_ahead(hours=2)
    assert rig.ledger.clock.read().fault
    confirm(rig)
    skip_ahead(minutes=50)
    assert rig.ledger.clock.read().fault
    skip_ahead(minutes=10)
    assert rig.booking()


@pytest.mark.in_memory
def test_a_clock_that_was_ahead_at_a_reboot_holds_up_revocations_until_that_time(own_rig, skip_ahead):
    rig = own_rig
    rig.engage()
    last, rig.jump = rig.log.chain.last_time, HOUR
    rig.ledger.clock.start(Window(last, last + downtime.MAX_DOWNTIME), last)
    assert not rig.ledger.clock.read().fault
    rig.jump = timedelta()
    with rig.unchanged(), pytest.raises(Unauthenticated, match="too old"):
        rig.principal.revoke_mandate(mandate_id(rig), "Stolen")
    confirm(rig)
    skip_ahead(hours=1)
    assert rig.principal.revoke_mandate(mandate_id(rig), "Stolen")


@pytest.mark.in_memory
@pytest.mark.false_log
@pytest.mark.parametrize(
    ("owner", "skipped", "party", "jump", "words"),
    [
        (confirmation, "check_confirmation", "operator", DAY, "the operator's clock"),
        (confirmation.roles, "require_operator", "principal", timedelta(), "not an operator's"),
    ],
)
def test_the_audit_rejects_a_confirmation_that_the_kernel_should_have_refused(
    own_rig, skip_ahead, owner, skipped, party, jump, words
):
    after_a_downtime(own_rig, 30)
    own_rig.jump = jump
    with patched(owner, skipped, lambda *_: None):
        confirm(own_rig, party)
    with pytest.raises(VerificationError, match=words):
        own_rig.audit()


def test_a_new_client_attests_and_revokes_during_a_jump_also_after_a_restart(own_rig, tmp_path):
    rig = own_rig
    rig.engage()
    assert diagnosis(rig).status == "ok"
    for jump, restart in (TEN_YEARS, False), (TEN_YEARS, True), (HOUR, True), (-TEN_YEARS, True):
        rig.engage()
        rig.jump = jump
        rig.restart() if restart else rig.hang_up()
        rig.principal.revoke_mandate(mandate_id(rig), "Stolen")
        with patched(rig.kernel.health._probes[2], "_task", None):
            status = rig.operator.get_status()
        [failed] = [each for each in status.parts if each.condition == "failed"]
        assert (status.serving, failed.kind, "implausibly" in failed.detail) == (False, "clock", True)
        assert (diagnosis(rig).status, "correct it" in diagnosis(rig).detail.lower()) == ("failed", True)
        rig.jump = timedelta()
    assert rig.audit(tmp_path / "audit")


def test_the_window_at_the_start_depends_on_whether_the_tpm_kept_its_power(own_rig):
    rig, tpm = own_rig, Tpm(own_rig.config.tpm)
    manifest = rig.log.entry(rig.log.index.of(MANIFESTS, range(rig.log.durable_size))[-1])
    last, certificate = rig.log.chain.last_time, rig.log.state.require_identity().certificate
    rig.offset = 20 * DAY

    def days(certificate=certificate):
        window = downtime.plausible_times(last, manifest, tpm, certificate, None)
        return [round((each - last) / DAY) for each in window]

    assert days() == [17, 23]
    assert days(replace(certificate, not_before=last + 400 * DAY)) == [400, 404]
    resets, parse = iter([1, 2]), downtime.parse_quote

    def after_a_reset(quote):
        found = parse(quote)
        return dataclasses.replace(found, clock=dataclasses.replace(found.clock, resets=next(resets)))

    with patched(downtime, "parse_quote", after_a_reset):
        assert days() == [17, 27]


def test_the_command_confirms_the_clock_and_the_log_verifies(own_rig, tmp_path):
    rig, key = own_rig, own_rig.folder.keys / "operator.pem"
    command = "clock", "confirm", rig.grpc, "--key", key, "--reason", "The machine was paused"
    assert gec_json(*command)[0] == 1
    uptime = iter([timedelta(), HOUR])
    for _ in range(2):
        rig.ledger.clock.compare_with_tpm(lambda: next(uptime))
    code, report = gec_json(*command)
    assert (code, rig.log.entry(report["log_index"]).event_type) == (0, "CLOCK_CONFIRMED")
    assert rig.booking()
    assert rig.audit(tmp_path / "audit")


@pytest.mark.parametrize(("offset", "advice"), [(21 * DAY, "`gec clock confirm`"), (-DAY, "clock is behind")])
def test_a_command_gives_the_likely_cause_of_a_manifest_that_is_not_fresh(rig, offset, advice):
    options = "--trust", rig.folder.trust, "--key", rig.folder.keys / "operator.pem", "--allow-simulated"

    def attest(*_, **__):
        claims.check_fresh(claims.attestation_timestamp + offset)

    claims = rig.client("operator").kernel.manifest.claims
    with patched(client, "Client", attest):
        done = CliRunner().invoke(make_app(), list(map(str, ("status", rig.grpc, *options))))
    assert (done.exit_code, advice in done.output) == (1, True), done.output


def test_the_operator_certifies_no_handover_that_is_dated_in_the_future(own_rig):
    own_rig.stop()
    with (
        next_key(own_rig.config, own_rig.now() + DAY) as pending,
        pytest.raises(VerificationError, match="future"),
    ):
        enrol(operator_of(own_rig.folder), pending, pending.earlier, own_rig.now())


def test_nothing_is_signed_after_the_certificate_and_a_log_that_was_gets_honest_advice(own_rig, skip_ahead):
    rig = own_rig
    rig.engage()
    principal, end = rig.principal, rig.log.state.require_identity().certificate.not_after
    rig.offset = end - rig.now()
    principal._connection._reconnect = lambda _: True
    refused(rig, "nothing is recorded until", lambda: principal.revoke_mandate(mandate_id(rig), "Stolen"))
    # Earlier releases recorded the revocation, with whatever time the system clock had.
    with patched(Transaction, "check_certified", lambda _: None):
        principal.revoke_mandate(mandate_id(rig), "Stolen")
    audit, before = Attestations(rig.trust, allow_simulated=True), rig.log.checkpoint_before(0)
    audit.follow(rig.log.entry(0), before)
    with pytest.raises(VerificationError, match="certificate is valid from"):
        audit.follow(rig.last_entry(), before)
    with patched(audit, "_rules_revision", 0):
        audit.follow(rig.last_entry(), before)
    rig.stop()
    rig.offset = timedelta()
    advice = "a new certificate does not help: restore a backup from before that entry"
    with pytest.raises(FailedPrecondition, match=advice):
        rig.start()
    assert advice in diagnosis(rig).detail
