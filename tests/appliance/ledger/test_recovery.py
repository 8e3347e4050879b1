"""Tests backups, and recovery from a backup."""

import shutil
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
from msgspec.structs import replace

from appliance.client import Client, mandate_id, query_acd
from appliance.dev.layout import PUBLISHERS
from appliance.dev.simulators import TPM_ROOT, simulated_tpm
from appliance.kernel.core.decision import Draft
from appliance.ledger.log import Log
from appliance.ledger.store import Store
from appliance.runtime.backup import back_up
from appliance.runtime.provisioning import rotate
from appliance.wire.governance_pb2 import BindMandateRequest
from attestation.errors import FailedPrecondition, Forbidden, Malformed, NotFound, VerificationError
from attestation.records.events import LogRestored
from attestation.verify import verify_audit
from tests.support.commands import gec_json
from tests.support.deployer import succeeded
from tests.support.faults import tamper
from tests.support.outcomes import denied, held, status
from tests.support.outside import own_service
from tests.support.rig import CHECK, REQUEST, grant
from tests.support.rollback import confirm_parties, put_back, recover, refusal, sign_recovery, snapshot
from tests.support.stored_rows import edit
from tests.support.tee import edit_trust, now, operator_of


def names_in(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def test_a_backup_of_a_running_kernel_verifies_and_holds_no_key(own_rig, tmp_path):
    own_rig.engage()
    command = "backup", "--config", own_rig.folder.config, "--out", tmp_path / "backup"
    code, report = gec_json(*command)
    assert (code, report["entries"], report["root_hash"]) == (
        0,
        own_rig.log.durable_size,
        own_rig.log.head.root_hash,
    )
    assert names_in(tmp_path / "backup") == [
        "certificate.jws",
        "kernel.pub.pem",
        "ledger.db",
        "peer-nonces.db",
        "zone-b.db",
    ]
    assert "not empty" in gec_json(*command)[1]["reason"]

    shutil.rmtree(tmp_path / "backup")
    tamper(own_rig, "UPDATE entries SET body = replace(body, 'BK-0001', 'BK-0003')")
    code, report = gec_json(*command)
    assert (code, "stored entry" in report["reason"], names_in(tmp_path)) == (1, True, [])


def test_each_backup_under_load_has_every_attachment_that_its_log_names(own_rig, tmp_path):
    zone_b, done = own_rig.principal.attachments(own_rig.booking().so_id), threading.Event()

    def churn():
        last = zone_b.attach("consent_record", b"first")
        while not done.is_set():
            last, earlier = zone_b.attach("consent_record", b"next"), last
            zone_b.detach(earlier.attachment_id)

    with ThreadPoolExecutor(1) as pool:
        work, sizes = pool.submit(churn), set()
        try:
            for number in range(12):
                sizes.add(back_up(own_rig.config, tmp_path / str(number)).size)
                with closing(Store(tmp_path / f"{number}/ledger.db")) as store:
                    (log := Log(store, own_rig.kernel.backend.signer)).catch_up()
                with closing(sqlite3.connect(tmp_path / f"{number}/zone-b.db")) as copy:
                    stored = {name for (name,) in copy.execute("SELECT attachment_id FROM contents")}
                assert {name for each in log.state.objects.values() for name in each.attachment_ids} <= stored
        finally:
            done.set()
        work.result()
    assert len(sizes) > 6


def test_a_restored_log_takes_the_operators_record_and_suspends_each_mandate(own_rig, tmp_path):
    rig = own_rig
    target, root, _ = rig.engage()
    child, lost = (rig.agent.mandates.delegate(root, grant([CHECK, REQUEST])) for _ in range(2))
    session_id, backup = rig.sub_agent.open_session(child).session_id, snapshot(rig, tmp_path / "backup")
    kept = rig.log.durable_size
    rig.principal.revoke_mandate(mandate_id(lost), "This revocation is lost")
    rig.stop()
    for name in "snapshot.db", "snapshot.db-wal":
        (rig.folder.state.path / name).write_text("of the newer log")
    code, report = gec_json("restore", backup, "--config", rig.folder.config)
    assert not list(rig.folder.state.path.glob("snapshot.db*"))
    assert (code, report["needs_recovery"], names_in(report["replaced"])) == (
        0,
        True,
        ["ledger.db", "peer-nonces.db", "zone-b.db"],
    )
    assert report["request"] in refusal(rig, "earlier copy")
    sign_recovery(rig, report["request"], key="auditor")
    with pytest.raises(Malformed, match="not trusted"):
        rig.start()
    sign_recovery(rig, report["request"])
    rig.start()

    with pytest.raises(Forbidden, match="gec party confirm"):
        rig.booking()
    key = rig.folder.keys / "operator.pem"
    as_root = "--trust", rig.folder.trust, "--key", key, "--allow-simulated"
    waiting = succeeded(gec_json("party", "unconfirmed", rig.grpc, *as_root))["parties"]
    assert {each["party_id"]: each["roles"] for each in waiting}["principal"] == ["HUMAN_PRINCIPAL"]
    succeeded(gec_json("party", "confirm", rig.grpc, "principal", *as_root))
    assert len(rig.operator.list_unconfirmed_parties()) == len(waiting) - 1
    confirm_parties(rig)

    session = rig.sub_agent.resume_session(child, session_id)
    for attempt in (
        lambda: session.transition(CHECK),
        lambda: rig.sub_agent.open_session(lost),
        lambda: rig.agent.mandates.delegate(root, grant()),
    ):
        with denied("MANDATE_SUSPENDED"):
            attempt()
    with pytest.raises(VerificationError, match='"failed_check":4'):
        query_acd(session.acd_base_uri, rig.trust, jurisdiction="JP", allow_simulated=True)
    assert rig.auditor.mandates.revocation(mandate_id(lost)).suspended
    with pytest.raises(FailedPrecondition, match="parent"):
        rig.principal.mandates.reinstate(mandate_id(child))
    with pytest.raises(NotFound):
        rig.newcomer().mandates.reinstate(mandate_id(root))
    for mandate in root, child:
        rig.principal.mandates.reinstate(mandate_id(mandate))
    rig.restart()
    assert rig.sub_agent.resume_session(child, session_id).transition(CHECK)
    with denied("MANDATE_SUSPENDED"):
        rig.sub_agent.open_session(lost)

    rig.auditor.export_audit(tmp_path / "part", so_id=target.so_id)
    for result in (
        rig.audit(tmp_path / "audit"),
        verify_audit(tmp_path / "part", rig.trust, allow_simulated=True),
    ):
        [found] = result.restorations
        assert (found.reason, found.entries_kept, found.entries_known_lost) == ("The disk was lost", kept, 1)
        assert any("restored" in warning for warning in result.warnings)

    put_back(rig, backup)
    refusal(rig, "recovery.jws is for another request")


def test_a_backup_as_new_as_the_anchor_serves_without_a_record(own_rig, tmp_path):
    _, mandate, _ = own_rig.engage()
    own_rig.stop()
    backup, state = snapshot(own_rig, tmp_path / "backup"), own_rig.folder.state
    runtime_log = state.runtime_log.read_text()
    shutil.rmtree(state.path)
    assert not succeeded(gec_json("restore", backup, "--config", own_rig.folder.config))["needs_recovery"]
    state.runtime_log.write_text(runtime_log)
    own_rig.start()
    assert own_rig.agent.open_session(mandate).transition(CHECK)


def test_a_restore_changes_nothing_unless_the_backup_is_sound_and_this_kernels(own_rig, rig, tmp_path):
    damaged, state = snapshot(own_rig, tmp_path / "damaged"), own_rig.folder.state
    edit(damaged / "ledger.db", "DELETE FROM entries WHERE log_index = 3")
    assert "another process" in gec_json("restore", damaged, "--config", own_rig.folder.config)[1]["reason"]
    own_rig.stop()
    state.snapshot.write_text("of the log that stays")
    before = {path.name: path.read_bytes() for path in state.path.iterdir()}
    for folder, words in (
        (damaged, "entry 3"),
        (snapshot(rig, tmp_path / "other"), "another kernel"),
        (tmp_path, "not a folder from"),
    ):
        assert words in gec_json("restore", folder, "--config", own_rig.folder.config)[1]["reason"]
    assert {path.name: path.read_bytes() for path in state.path.iterdir()} == before


def test_neither_a_lost_call_nor_a_held_transition_takes_effect_after_a_restore(own_rig, tmp_path):
    rig = own_rig
    hem_id = held(rig.engage()[2], CHECK, hem_urgency="REQUIRED")
    request = BindMandateRequest(mandate_jwt=rig.mandate(rig.booking()))
    backup, proof = snapshot(rig, tmp_path / "backup"), rig.proof(request, "principal")
    rig.principal.revoke_mandate(rig.send(request, proof).mandate_id, "Stop")
    time.sleep(1)
    recover(rig, backup)
    with status("UNAUTHENTICATED", "restored"):
        rig.send(request, proof)
    with denied("MANDATE_SUSPENDED"):
        rig.principal.escalations.approve(hem_id)
    assert rig.audit(tmp_path / "audit")


def test_an_audit_refuses_a_recovery_record_for_another_state(own_rig, tmp_path):
    backup = snapshot(own_rig, tmp_path / "backup")
    own_rig.booking()
    recover(own_rig, backup)
    token = own_rig.folder.state.recovery.read_text().strip()
    own_rig.wait(own_rig.kernel.backend.act(lambda _: [Draft(LogRestored(token, suspends_parties=True))]))
    confirm_parties(own_rig)
    with pytest.raises(VerificationError, match="another state of the log"):
        own_rig.audit(tmp_path / "audit")


def test_records_outlive_a_rotation_and_a_restore_unless_their_entries_are_lost(own_rig, tmp_path):
    rig, records = own_rig, []

    def acknowledged(name):
        with Client(
            rig.grpc, rig.trust, rig.key("principal"), allow_simulated=True, on_record=records.append
        ) as client:
            client.bind_mandate(rig.mandate(rig.booking()))
        (tmp_path / name).write_text(records.pop())
        return tmp_path / name

    first = [acknowledged("first")]
    rig.audit(export := tmp_path / "export")
    rig.stop()
    rotate(rig.config, operator_of(rig.folder), now())
    shutil.copytree(rig.folder.transparency, tmp_path / "service")
    with own_service(
        tmp_path / "service", *(f"--issuer={key}" for key in rig.folder.state.public_keys())
    ) as service:
        rig.config = replace(rig.config, transparency=service)
        rig.start()
        backup, lost = snapshot(rig, tmp_path / "backup"), acknowledged("lost")
        recover(rig, backup)
        assert (
            rig.audit(tmp_path / "audit", earlier=[*first, export, acknowledged("last")]).consistent_with == 3
        )
    with pytest.raises(VerificationError, match=r"lost line 1: the kernel acknowledged entry \d+.*restored"):
        verify_audit(tmp_path / "audit", rig.trust, allow_simulated=True, earlier=[lost])


def test_a_kernel_whose_tpm_is_lost_goes_on_with_another_and_each_audit_says_so(
    own_rig, tmp_path, manufactured_tpm
):
    rig, folder = own_rig, own_rig.folder
    _, mandate, _ = rig.engage()
    rig.stop()
    earlier_tpm = rig.config.tpm
    with simulated_tpm(manufactured_tpm(tmp_path / "tpm", 1)) as tpm:
        root = {"certificate": (tmp_path / "tpm" / TPM_ROOT).read_text(), "simulated": True}
        edit_trust(folder, lambda anchors: anchors["tpm_roots"].append(root))
        text = folder.config.read_text().replace(earlier_tpm.tcti, tpm.tcti)
        folder.config.write_text(text.replace(str(*earlier_tpm.ek_intermediates), str(*tpm.ek_intermediates)))
        enroll = ["enroll", "--config", folder.config, "--trust", folder.trust, "--allow-simulated"]
        enroll += [
            "--root-key",
            folder.keys / "operator.pem",
            *(f"--publisher={folder.keys / name}.pub.pem" for name in PUBLISHERS),
        ]
        assert "already enrolled with another TPM" in gec_json(*enroll)[1]["reason"]
        assert gec_json(*enroll, "--new-tpm")[0] == 0
        sign_recovery(rig, refusal(rig, "not attested by this TPM", tpm=tpm), "The TPM is lost")
        rig.start(tpm=tpm)
        with pytest.raises(VerificationError, match="another attestation key"):
            rig.booking()
        edit_trust(
            folder,
            lambda anchors: anchors["kernels"].append({"certificate": folder.state.read_certificate()}),
        )
        confirm_parties(rig)
        with denied("MANDATE_SUSPENDED"):
            rig.agent.open_session(mandate)
        assert rig.engage()[2].transition(CHECK)
        assert [each.new_tpm for each in rig.audit(tmp_path / "audit").restorations] == [True]
        rig.stop()


def test_neither_half_a_backup_nor_the_state_folder_itself_is_restored(own_rig, tmp_path):
    own_rig.stop()
    (snapshot(own_rig, half := tmp_path / "half") / "zone-b.db").unlink()
    for folder, words in (half, "the backup is incomplete"), (own_rig.folder.state.path, "not a folder from"):
        assert words in gec_json("restore", folder, "--config", own_rig.folder.config)[1]["reason"]
