"""Tests against a third party's C2SP witness."""

import asyncio
import shutil

import pytest
from msgspec.structs import replace

from appliance.runtime.provisioning import rotate
from appliance.service import export
from attestation.errors import LogDamaged, Malformed, VerificationError
from attestation.verify import verify_audit
from tests.support.outside import Witness, answering, own_service, trust_with
from tests.support.rig import CHECK
from tests.support.rollback import confirm_parties, put_back, refusal, sign_recovery, snapshot, unanchored
from tests.support.tee import now, operator_of
from tests.support.waiting import wait_for


@pytest.fixture
def witness(own_rig, tmp_path):
    (witness := Witness(tmp_path)).introduce(own_rig)
    own_rig.config = replace(own_rig.config, witnesses=(witness.settings,))
    own_rig.stop()
    return witness


@pytest.fixture
def no_anchor():
    with unanchored():
        yield


def witnessed(rig, package, *witnesses, **options):
    if not package.exists():
        rig.auditor.export_audit(package)
    trust = trust_with(rig, witnesses=[{"key": each.key} for each in witnesses], **options)
    return verify_audit(package, trust, allow_simulated=True).witnessed_by


def catch_up(rig):
    wait_for(lambda: all(each.position == rig.log.durable_size for each in rig.ledger.followers.witnesses))


def test_an_export_has_its_witnesses_cosignatures_and_the_trust_file_demands_them(
    own_rig, witness, tmp_path, monkeypatch
):
    rig, second = own_rig, Witness(tmp_path, "witness.example/two")
    second.introduce(rig)
    with witness.serving():
        with second.serving():
            rig.start(witnesses=(witness.settings, replace(second.settings, interval_seconds=3600)))
            target, _, session = rig.engage()
            assert witnessed(rig, tmp_path / "both", witness, second) == (
                "witness.example/one",
                "witness.example/two",
            )
            rig.auditor.export_audit(tmp_path / "part", so_id=target.so_id)
            assert len(witnessed(rig, tmp_path / "part", witness, second)) == 2
        monkeypatch.setattr(export, "STALL_SECONDS", 0)
        assert session.transition(CHECK)
        assert witnessed(rig, tmp_path / "one", witness, second, witness_quorum=1) == ("witness.example/one",)
    with pytest.raises(VerificationError, match="requires 2 of its witnesses, but 1"):
        witnessed(rig, tmp_path / "one", witness, second)
    with pytest.raises(Malformed, match="listed twice"):
        witnessed(rig, tmp_path / "one", witness, witness)

    note, earlier = tmp_path / "one/checkpoint.note", (tmp_path / "both/checkpoint.note").read_text()
    *own, cosignature = note.read_text().splitlines()
    for text, words in (
        (earlier, "not for this log's last"),
        ("\n".join([*own[:-1], cosignature, ""]), "kernel key has not signed"),
        ("\n".join([*own, earlier.splitlines()[-2], ""]), "does not verify"),
    ):
        note.write_text(text)
        with pytest.raises(VerificationError, match=words):
            witnessed(rig, tmp_path / "one", witness)


def test_a_witness_stops_a_rollback_that_the_tpm_missed_until_the_operator_owns_to_it(
    own_rig, witness, tmp_path
):
    rig, backup = own_rig, snapshot(own_rig, tmp_path / "backup")
    with witness.serving():
        with unanchored():
            rig.start()
            rig.engage()
            catch_up(rig)
            put_back(rig, backup)
        sign_recovery(rig, refusal(rig, f"has seen {rig.log.durable_size} entries"))
        rig.start()
        confirm_parties(rig)
        wait_for(lambda: "gec witness key" in str(rig.ledger.followers.witnesses[0].failure))
    witness.introduce(rig, "--recovery", rig.folder.state.recovery)
    with witness.serving():
        assert witnessed(rig, tmp_path / "audit", witness)


def test_a_witness_that_comes_back_and_reports_a_fork_stops_the_kernel(own_rig, witness, no_anchor, tmp_path):
    rig, backup = own_rig, snapshot(own_rig, tmp_path / "backup")
    with witness.serving():
        rig.start()
        catch_up(rig)
        put_back(rig, backup)
    rig.start()
    _, _, session = rig.engage()
    with witness.serving():
        with pytest.raises(LogDamaged, match="reports a fork"):
            rig.wait(rig.kernel.watch(asyncio.Event()))
        with rig.unchanged(), pytest.raises(LogDamaged):
            session.transition(CHECK)
        rig.stop()
        refusal(rig, "reports a fork")


def test_a_log_keeps_its_origin_when_its_key_is_rotated(own_rig, witness, tmp_path):
    rig = own_rig
    with witness.serving():
        rig.start()
        catch_up(rig)
        rig.stop()
    rotate(rig.config, operator_of(rig.folder), now())
    witness.introduce(rig)
    shutil.copytree(rig.folder.transparency, tmp_path / "service")
    issuers = (f"--issuer={key}" for key in rig.folder.state.public_keys())
    with witness.serving(), own_service(tmp_path / "service", *issuers) as service:
        rig.start(transparency=service)
        assert witnessed(rig, tmp_path / "audit", witness)
        rig.auditor.export_audit(tmp_path / "part", so_id=rig.booking().so_id)
        assert witnessed(rig, tmp_path / "part", witness)


@pytest.mark.parametrize(
    "answer", [(200, b"\xff\n"), (200, "\u2014 witness.example/one AAAA\n".encode()), (409, b"x"), (500, b"")]
)
def test_a_witnesss_nonsense_is_no_cosignature_and_no_fork(own_rig, witness, answer):
    with answering(lambda *_: (answer[0], {}, answer[1])) as url:
        own_rig.start(witnesses=(replace(witness.settings, url=url),))
        [follower] = own_rig.ledger.followers.witnesses
        wait_for(lambda: follower.failure)
        assert (follower.position, bool(own_rig.booking())) == (0, True)
