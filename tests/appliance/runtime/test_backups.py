"""Tests encrypted backups of a running kernel, and a move under `gec serve`."""

import asyncio
import dataclasses
import io
import json
import re
import secrets
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import timedelta
from types import SimpleNamespace

import grpc
import httpx
import pytest
from msgspec.structs import replace

from appliance.client import connection
from appliance.custody.export.archive import ArchiveReader
from appliance.custody.export.move_approval import Destination, MoveApproval
from appliance.custody.export.stored_secrets import open_secret
from appliance.identity.enrolment import enrol
from appliance.ledger.external.anchor import Anchoring
from appliance.runtime.continuity import HandedOver
from appliance.runtime.custody import open_key_store, open_machine
from appliance.runtime.provisioning import rotate
from appliance.runtime.state_folder import StateFolder
from appliance.runtime.succession import packing
from appliance.runtime.succession.arrival import StateReceiver
from appliance.service.succession.backups import Backups
from appliance.telemetry.metrics import Metrics
from appliance.telemetry.running import observing_wait
from appliance.telemetry.settings import TelemetrySettings
from appliance.wire import backup_pb2
from appliance.wire.address import Address
from appliance.wire.routes import method_path
from attestation.encoding import base64url, canonical
from attestation.encoding.keys import Jwk
from attestation.errors import AlreadyExists, FailedPrecondition, Forbidden, Overloaded, Unavailable
from attestation.records.governance.proof import METADATA_KEY, sign_proof
from attestation.records.identity.recovery import Recovery
from tests.support import forks
from tests.support.archiving import archive, audit_whole
from tests.support.commands import gec_json
from tests.support.deployer import succeeded
from tests.support.faults import patched
from tests.support.methods import METHODS
from tests.support.ports import free_port
from tests.support.postgres import configure
from tests.support.recovered import recovered
from tests.support.succession import (
    PASSPORT,
    RECOVERY_KEY,
    approver_of,
    attach,
    confirm_parties,
    parties,
    spare_machine,
    with_backups,
)
from tests.support.tee import now, operator_of
from tests.support.waiting import wait_for


@pytest.fixture(scope="module")
def kernel(make_rig):
    with make_rig(with_backups, custody="tpm") as rig:
        yield rig


def take(rig, **options):
    rig.auditor.backups.take(file := io.BytesIO(), **options)
    return file.getvalue()


def test_a_backup_has_the_zone_b_keys_and_not_the_kernel_key(kernel, tmp_path):
    so_id, _ = attach(kernel)
    reader = ArchiveReader([take(kernel)])
    packing.unpack(reader, key := reader.open_key(RECOVERY_KEY), tmp_path)
    found = dict(open_secret(key.for_secrets, box) for box in packing.boxes_in(tmp_path))
    store = open_key_store(kernel.config.custody)
    assert found[f"zb:{so_id}"] == store.get(f"zb:{so_id}")
    everything = b"".join([*found.values(), *(each.read_bytes() for each in tmp_path.iterdir())])
    assert (store.get("kernel.0") in everything, PASSPORT in everything) == (False, False)


def test_a_revocation_does_not_wait_for_a_backup(kernel):
    began, go_on, export = threading.Event(), threading.Event(), packing.export_secrets

    def slowly(*arguments):
        began.set()
        assert go_on.wait(30)
        return export(*arguments)

    with patched(packing, "export_secrets", slowly), ThreadPoolExecutor(1) as thread:
        taking = thread.submit(take, kernel)
        assert began.wait(30)
        attach(kernel)
        kernel.operator.revoke_party(kernel.newcomer().party_id, "Has left")
        with pytest.raises(Overloaded, match="another backup"):
            take(kernel)
        go_on.set()
        assert ArchiveReader([taking.result()]).verify().size < kernel.log.head.size


def test_a_cancelled_backup_blocks_the_next_until_its_copy_has_ended(tmp_path):
    began, go_on = threading.Event(), threading.Event()

    def pack():
        if not began.is_set():
            began.set()
            go_on.wait(30)
        yield b"a chunk"

    backups = Backups(pack, tmp_path / "note", timedelta(days=1))

    async def taken():
        return [chunk async for chunk in backups.take()]

    async def cancel():
        call = asyncio.create_task(taken())
        await asyncio.to_thread(began.wait, 30)
        call.cancel()
        await asyncio.wait([call])

    asyncio.run(cancel())
    with pytest.raises(Overloaded, match="another backup"):
        asyncio.run(taken())
    go_on.set()
    wait_for(lambda: not backups._lock.locked())
    assert asyncio.run(taken()) == [b"a chunk"]


def test_neither_a_backup_nor_a_move_starts_without_room_for_its_copy(kernel):
    with patched(shutil, "disk_usage", lambda _: SimpleNamespace(free=packing.RESERVED_BYTES + 1)):
        for start in take, hand_over:
            with pytest.raises(Overloaded, match="enlarge the disk"):
                start(kernel)
    assert ArchiveReader([take(kernel)]).verify().size


def test_the_kernel_signs_no_backup_of_a_log_that_the_database_has_rolled_back(kernel, tmp_path):
    earlier = packing.copy_state(kernel.config.state, tmp_path / "earlier")
    attach(kernel)
    with (
        patched(packing, "copy_state", lambda *_: earlier),
        pytest.raises(Unavailable, match="does not contain"),
    ):
        take(kernel)


def arrival_at(rig, config, machine):
    config.state_dir.mkdir(parents=True, exist_ok=True)
    return StateReceiver(config, machine, rig.key("operator").public_key())


def test_a_new_machine_replaces_no_key_store_and_no_transparency_log_that_is_in_use(kernel, tmp_path):
    def prepare(**changes):
        config = replace(kernel.config, state_dir=tmp_path / "state", **changes)
        arrival = arrival_at(kernel, config, kernel.kernel.backend.attester.machine)
        return arrival.prepare(kernel.config.state.read_certificate())

    used = kernel.config.key_store
    empty = replace(used, folder=tmp_path / "keys", approvals=used.approvals_folder)
    with pytest.raises(AlreadyExists, match="has a kernel's keys"):
        prepare(transparency_dir=None)
    with pytest.raises(AlreadyExists, match="has a transparency service's log"):
        prepare(key_store=empty)
    destination, _ = prepare(key_store=empty, transparency_dir=tmp_path / "service")
    assert destination.predecessor == kernel.config.state.own_certificate().kernel_key


def test_a_recovery_that_stops_after_filling_postgresql_is_finished_by_the_next(kernel, provision, postgres):
    def crash(*_):
        raise Unavailable("the power has failed")

    def recover(backup):
        reader, arrival = ArchiveReader([backup]), arrival_at(kernel, new.config, open_machine(new.config))
        arrival.prepare(reader.header.certificate)
        request = arrival.deliver(reader.open_key(RECOVERY_KEY).secret, [backup])
        root, operator = (
            kernel.key("operator"),
            dataclasses.replace(operator_of(kernel.folder), succeeding=True),
        )
        with arrival.offer(
            Recovery(1, Jwk.of(root.public_key()), request, now(), "Lost").sign(root)
        ) as pending:
            return pending.accept(enrol(operator, pending, [], now()))

    backup, _, later = take(kernel), attach(kernel), take(kernel)
    with spare_machine(kernel, provision, database=postgres.new_database()) as new:
        with patched(StateFolder, "save_certificate", crash), pytest.raises(Unavailable, match="power"):
            recover(backup)
        with pytest.raises(AlreadyExists, match="empty database"):
            recover(later)
        new.config.state.snapshot.write_text("of another log")
        assert recover(backup).succession[-1].size == ArchiveReader([backup]).verify().size
        assert not new.config.state.snapshot.exists()
        packing.check_room(new.config)


def test_a_detachment_makes_a_backup_due_and_only_the_latest_are_kept(kernel, tmp_path):
    so_id, name = attach(kernel)
    key = "--key", kernel.folder.keys / "auditor.pem", "--trust", kernel.folder.trust, "--allow-simulated"
    paths = [
        succeeded(gec_json("backup", kernel.grpc, *key, "--out", tmp_path, "--keep", 2))["path"]
        for _ in range(3)
    ]
    assert sorted(map(str, tmp_path.iterdir())) == paths[1:]
    assert not kernel.kernel.health.backups.is_due
    with ThreadPoolExecutor(1) as thread:
        waiting = thread.submit(take, kernel, wait_seconds=3600)
        kernel.principal.attachments(so_id).detach(name)
        assert ArchiveReader([waiting.result(30)]).verify().size == kernel.log.head.size


def test_scheduled_backups_go_on_after_a_restart_and_show_in_the_metrics(make_rig, tmp_path):
    def on_a_fixed_port(folder, config):
        listen = replace(config.listen, grpc=f"127.0.0.1:{free_port()}")
        return replace(with_backups(folder, config), listen=listen)

    def last_backup():
        text = rig.wait(Metrics(rig.log, rig.kernel.health)._scrape(None)).body.decode()
        return float(re.search("^gec_last_backup_seconds (.*)", text, re.M)[1])

    with make_rig(on_a_fixed_port, custody="tpm") as rig:
        key = "--key", rig.folder.keys / "auditor.pem", "--trust", rig.folder.trust, "--allow-simulated"
        words = "backup", rig.grpc, *key, "--out", tmp_path, "--every", "1s", "--json"
        assert last_backup() == 0
        with forks.child(*map(str, words)) as process:
            assert json.loads(process.stdout.readline())["ok"]
            rig.restart()
            first = last_backup()
            wait_for(lambda: not rig.kernel.health.backups.is_due)
            assert 0 < first < last_backup()


def test_a_log_whose_first_entries_are_archived_is_recovered(make_rig, provision, tmp_path):
    with make_rig(with_backups, custody="tpm") as rig:
        so_id, name = attach(rig)
        archive(rig, tmp_path / "segments")
        with recovered(rig, provision):
            rig.restart()
            confirm_parties(rig)
            with pytest.raises(FailedPrecondition, match="withheld"):
                rig.principal.attachments(so_id).read(name)
            rig.principal.backups.confirm_content(so_id)
            assert rig.principal.attachments(so_id).read(name) == PASSPORT
            assert [each.kind for each in audit_whole(rig, tmp_path / "segments").machine_changes] == [
                "recovery"
            ]


def hand_over(rig, party="operator"):
    keys = rig.folder.state.own_certificate().kernel_key, Jwk.of(rig.key("agent").public_key())
    destination = Destination(*keys, "1" * 64, base64url.encode(bytes(RECOVERY_KEY.public_key)), None)
    approval = canonical.encode(MoveApproval.sign(destination, approver_of(rig))).decode()
    rig.client(party)._call(backup_pb2.HandOverRequest(approval_json=approval))


def test_a_handover_is_void_until_it_is_anchored_and_final_afterwards(make_rig, tmp_path):
    def fail(_):
        raise Unavailable("the TPM has failed")

    with make_rig(custody="tpm") as rig:
        with pytest.raises(Forbidden, match="root key"):
            hand_over(rig, "principal")
        with patched(Anchoring, "anchor", fail):
            with pytest.raises(Unavailable):
                hand_over(rig)
            rig.stop()
        rig.start()
        assert rig.audit(tmp_path / "audit").machine_changes == ()

        hand_over(rig)
        with pytest.raises(Unavailable, match="is moving"):
            rig.ledger.run(rig.kernel.backend.attester.issue).result()
        rig.stop()
        with pytest.raises(HandedOver):
            rig.start()
        with pytest.raises(HandedOver):
            rotate(rig.config, operator_of(rig.folder), now())


@contextmanager
def started(config, *options):
    with forks.child("serve", "--config", str(config), "--json", *map(str, options)) as process:
        yield process, json.loads(process.stdout.readline())


def refuses(address, key, name):
    """Returns whether a machine that serves no log refuses this key's call of a method."""
    path = method_path(METHODS[name])
    channel, offered = connection.open_channel(Address.parse(address), 10)
    proof = sign_proof(key, offered.key_hash, path, b"", secrets.token_urlsafe(18), now())
    with channel, pytest.raises(grpc.RpcError) as raised:
        list(channel.stream_stream(path)(iter([b""]), 30, [(METADATA_KEY, proof)]))
    return raised.value.code() == grpc.StatusCode.PERMISSION_DENIED


def test_only_the_root_key_can_call_the_two_machines_of_a_move(make_rig, provision):
    with make_rig(custody="tpm") as rig, spare_machine(rig, provision) as new:
        hand_over(rig)
        rig.stop()
        configure(rig.folder.config, transparency_dir=rig.folder.transparency)
        with (
            started(rig.folder.config) as (_, old),
            started(new.path, "--successor-for", rig.folder.keys / "operator.pub.pem") as (_, waiting),
        ):
            for machine, name in (
                (old, "SendState"),
                (old, "Decommission"),
                (waiting, "PrepareSuccessor"),
                (waiting, "DeliverState"),
            ):
                assert refuses(machine["grpc"], rig.key("auditor"), name), name
                assert not refuses(machine["grpc"], rig.key("operator"), name), name


def monitored(address):
    """Returns the status and the text of /health, and the sample of `gec_serving`."""
    with httpx.Client(base_url=f"http://{address}", trust_env=False) as http:
        health, metrics = http.get("/health"), http.get("/metrics").text
    return health.status_code, health.text, float(re.search(r"^gec_serving (.*)", metrics, re.MULTILINE)[1])


def test_a_machine_still_waits_if_its_monitoring_address_is_taken(loop, caplog):
    async def enter(settings):
        async with observing_wait(settings), observing_wait(settings):
            return await asyncio.to_thread(monitored, settings.listen)

    settings = TelemetrySettings(listen=f"127.0.0.1:{free_port()}")
    assert asyncio.run_coroutine_threadsafe(enter(settings), loop).result(30) == (503, "waiting\n", 0)
    assert f"cannot listen on {settings.listen}" in caplog.text


def test_gec_serve_moves_to_a_machine_with_postgresql(make_rig, provision, postgres, tmp_path):
    monitor = f"127.0.0.1:{free_port()}"
    with (
        make_rig(custody="tpm") as rig,
        spare_machine(rig, provision, database=postgres.new_database(), telemetry={"listen": monitor}) as new,
    ):
        so_id, name = attach(rig)
        rig.stop()
        folder, out = rig.folder, tmp_path / "enrolled"
        configure(folder.config, transparency_dir=folder.transparency)
        out.mkdir()
        shutil.copy(folder.state.certificate, out)
        root = folder.keys / "operator"
        with (
            started(folder.config) as (old_process, old),
            started(new.path, "--successor-for", f"{root}.pub.pem") as (new_process, waiting),
        ):
            assert monitored(monitor) == (503, "waiting\n", 0)
            words = "move", old["grpc"], "--to", waiting["grpc"], "--trust", folder.trust, "--out", out
            words += "--root-key", f"{root}.pem", "--approval-key", folder.keys / "pin-approval.pem"
            assert "does not pin" in gec_json(*words, "--allow-simulated")[1]["reason"]
            assert succeeded(gec_json(*words, "--allow-simulated", "--allow-unpinned-boot"))[
                "old_keys_destroyed"
            ]
            assert json.loads(new_process.stdout.readline())["grpc"] == waiting["grpc"]
            assert old_process.wait() == 0
            assert monitored(monitor) == (200, "serving\n", 1)
            with new.accepted(), parties(rig, waiting["grpc"]) as cast:
                assert cast.principal.attachments(so_id).read(name) == PASSPORT
                assert [each.kind for each in cast.audit(tmp_path / "audit").machine_changes] == ["move"]
        assert not new.config.state.database.exists()
        assert "has moved" in gec_json("serve", "--config", folder.config)[1]["reason"]
