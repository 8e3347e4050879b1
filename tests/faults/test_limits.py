"""Requests over a limit are refused quickly and clearly under a memory cap, and revocations still work."""

import asyncio
import gc
import json
import resource
import subprocess
import threading
import time
import tracemalloc
import zipfile
from collections import Counter
from contextlib import contextmanager, suppress

import cbor2
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance.api import admission, dispatch
from appliance.client import mandate_id
from appliance.client.connection import method_of
from appliance.dev import usage
from appliance.dev.processes import GEC
from appliance.dev.seeding import seed
from appliance.service.challenges import TpmQueue
from appliance.wire import attachment_pb2, governance_pb2, registry_pb2, status_pb2
from appliance.wire.routes import method_path
from attestation.encoding import base64url, cose
from attestation.errors import Malformed, Overloaded
from attestation.records.governance.proof import METADATA_KEY
from tests.support.commands import serving
from tests.support.faults import patched
from tests.support.manual import DOCS
from tests.support.outcomes import status
from tests.support.rig import CHECK, Cast, grant, https_client
from tests.support.waiting import wait_for

MIB = 1 << 20
QUICK_SECONDS = 5


@contextmanager
def refused(kind, words):
    began = time.monotonic()
    with pytest.raises(kind, match=words):
        yield
    assert time.monotonic() - began < QUICK_SECONDS


def test_the_page_has_the_limits_of_admission_control():
    page = (DOCS / "limits.md").read_text()
    for total, each in (
        admission.REGISTERED_CALLS,
        admission.URGENT_CALLS,
        admission.EMERGENCY_ROTATIONS,
        admission.UNREGISTERED_CALLS,
    ):
        assert f"| {total:,} | {each:,} for a" in page
    assert f"{admission.UNREGISTERED_PER_SECOND} new ones a second" in page


def test_a_kernel_under_a_cap_on_memory_refuses_whatever_is_too_large_or_too_deep(provision):
    with provision() as (folder, _), serving(folder.config, cold=True) as (process, at):
        seed(folder, at["grpc"])
        cast = Cast(folder, at["grpc"])
        target, mandate, session = cast.engage()
        before, operator, principal = usage.peak_megabytes(process.pid), cast.operator, cast.principal
        resource.prlimit(process.pid, resource.RLIMIT_DATA, (1024 * MIB,) * 2)
        deep = ".".join(base64url.encode(each) for each in (b'{"kid":"k"}', b'{"a":' * 2000, b"s"))
        nested = "permit (principal, action, resource) when { " + "(" * 5000 + "true" + ")" * 5000 + " };"
        for kind, words, call in (
            (Overloaded, "larger than max", lambda: operator.load_policy(" " * 2 * MIB)),
            (Malformed, "nests deeper than 32", lambda: operator.load_policy("[" * (MIB - 100))),
            (Malformed, "nests deeper than 32", lambda: operator.register_type('{"a":' * 100_000)),
            (Malformed, "levels of brackets|nest", lambda: cast.load(nested)),
            (Malformed, "nests deeper than 32", lambda: principal.bind_mandate(deep)),
            (Malformed, "longer than 16384", lambda: principal.bind_mandate("a" * 500_000)),
            (Malformed, "1,?024", lambda: cast.booking(supplier_id="a" * 500_000)),
            (
                Overloaded,
                "at most 16 MiB",
                lambda: principal.attachments(target.so_id).attach("consent_record", bytes(64 * MIB)),
            ),
        ):
            with refused(kind, words):
                call()
        for _ in range(16):
            mandate = cast.agent.mandates.delegate(mandate, grant(agent_id="agent"))
        with refused(Overloaded, "at most 16 levels"):
            cast.agent.mandates.delegate(mandate, grant(agent_id="agent"))
        with https_client(at["https"], folder.state.tls_certificate) as http:
            reply = http.post("/v1/calls/soos.gec.v1.RegistryService/GetCaller", content=bytes(200_000))
            assert (reply.status_code, reply.json()) == (
                400,
                {"error": "a request must be at most 65536 bytes"},
            )
        session.transition(CHECK)
        assert usage.peak_megabytes(process.pid) - before < 64
        cast.hang_up()


def test_cbor_that_is_deep_shares_values_or_claims_to_be_long_is_refused():
    for data in (
        b"\x81" * 100_000 + b"\0",
        b"\x5b" + b"\x7f" * 8,
        b"\x9b" + b"\x7f" * 8,
        b"\xbb" + b"\x7f" * 8,
        cbor2.dumps([shared := [1], shared], value_sharing=True),
    ):
        with refused(Malformed, "not valid CBOR"):
            cose.parse(data)


def capped(*arguments, cwd):
    """Runs `gec` with limits of 256 MiB of memory and 20 seconds of CPU time."""
    command = ["prlimit", f"--data={256 * MIB}", "--cpu=20", *GEC, *map(str, arguments), "--json"]
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    return done.returncode, json.loads(done.stdout).get("reason", "")


def test_a_zip_that_expands_without_end_is_refused_whatever_size_it_states(tmp_path):
    def verify(method, content, stated=None, edit=bytes):
        with zipfile.ZipFile(path := tmp_path / "audit.zip", "w", method) as archive:
            archive.writestr("package.json", '{"format": "soos-gec-audit", "version": 1}')
            with archive.open("events.jsonl", "w") as member:
                member.writelines(content)
            archive.infolist()[-1].file_size = stated or archive.infolist()[-1].file_size
        path.write_bytes(edit(path.read_bytes()))
        return capped(
            "verify", "audit", path, "--trust", DOCS.parent / "tests/released/3/trust.toml", cwd=tmp_path
        )

    code, reason = verify(zipfile.ZIP_DEFLATED, [b"\n" * 32 * MIB])
    assert (code, "expands more than 100 times" in reason) == (2, True)
    code, reason = verify(zipfile.ZIP_BZIP2, [bytes(32 * MIB)] * 8, stated=1000)
    assert (code, "cannot read events.jsonl" in reason) == (2, True)
    # The edited bytes hold the size of LZMA's dictionary.
    code, reason = verify(zipfile.ZIP_LZMA, [], edit=lambda data: data[:47] + b"\xff" * 4 + data[51:])
    assert (code, "cannot read package.json" in reason) == (2, True)


def test_a_zip_writes_nothing_wherever_its_names_lead(tmp_path):
    released, folder = DOCS.parent / "tests/released/3", tmp_path / "a/b"
    folder.mkdir(parents=True)
    (path := folder / "audit.zip").write_bytes((released / "audit.zip").read_bytes())
    with zipfile.ZipFile(path, "a") as archive:
        for name in "../../escaped", str(tmp_path / "absolute"), "inside":
            archive.writestr(name, "text")
    options = "--trust", released / "trust.toml", "--allow-simulated", "--at", "2030-01-01T00:00:00Z"
    assert capped("verify", "audit", path, *options, cwd=folder) == (0, "")
    assert [each for each in tmp_path.rglob("*") if each.is_file()] == [path]


def start(rig, request, party):
    method = method_path(method_of(request))
    metadata = [(METADATA_KEY, rig.proof(request, party))] if party else []
    return rig.channel.unary_unary(method).future(request.SerializeToString(), 150, metadata)


@pytest.mark.parametrize("field", ["so_id", "so_type_id"])
def test_a_refused_request_is_freed_without_a_garbage_collection(rig, field):
    kind = governance_pb2.GetObjectRequest if field == "so_id" else governance_pb2.CreateObjectRequest
    request, stranger = kind(**{field: "x" * 1_000_000}), Ed25519PrivateKey.generate()
    gc.disable()
    tracemalloc.start()
    try:
        for party in [None, stranger] * 8:
            assert start(rig, request, party).code().name != "OK"
        assert tracemalloc.get_traced_memory()[0] < 6_000_000
    finally:
        tracemalloc.stop()
        gc.enable()


def test_a_flood_is_refused_at_once_and_a_revocation_goes_ahead_of_what_was_let_in(own_rig):
    rig = own_rig
    target, mandate, _ = rig.engage()
    read, strangers = governance_pb2.GetObjectRequest(so_id=target.so_id), Ed25519PrivateKey.generate()
    revoke = governance_pb2.RevokeMandateRequest(mandate_id=mandate_id(mandate), reason="Stop")
    release, floods = rig.stall(150), {}
    try:
        # The cases test the limit for one agent, then for all callers, then for one source.
        for name, party, sent, let_in in (
            ("one", "agent", 1100, 1024),
            ("all", "principal", 600, 512),
            ("source", strangers, 164, 128),
        ):
            floods[name] = sent_calls = [start(rig, read, party) for _ in range(sent)]
            wait_for(lambda calls=sent_calls, over=sent - let_in: sum(each.done() for each in calls) >= over)
            assert Counter(each.code().name for each in sent_calls if each.done()) == {
                "RESOURCE_EXHAUSTED": sent - let_in
            }
        wait_for(lambda: rig.ledger._jobs.qsize() == 1024 + 512 + 128)
        assert start(rig, revoke, "agent").code().name == "RESOURCE_EXHAUSTED"
        revoking = start(rig, revoke, "principal")
        assert rig.call(status_pb2.GetStatusRequest(), "operator").entries
    finally:
        release.set()
    assert revoking.code().name == "OK"
    # The revocation went first, so the agent could no longer read the object.
    answers = Counter(each.code().name for each in floods["one"])
    assert answers == {"NOT_FOUND": 1024, "RESOURCE_EXHAUSTED": 76}
    assert rig.auditor.mandates.revocation(mandate_id(mandate)).directly_revoked


def test_strangers_have_an_allowance_that_registered_callers_do_not_touch(own_rig, monkeypatch):
    monkeypatch.setattr(admission, "UNREGISTERED_PER_SECOND", 3)
    rig = own_rig
    rig.restart()
    request = registry_pb2.GetCallerRequest()
    for party in None, Ed25519PrivateKey.generate():
        assert "RESOURCE_EXHAUSTED" in {start(rig, request, party).code().name for _ in range(50)}
    assert 429 in {rig.http.get("/v1/manifest").status_code for _ in range(50)}
    assert {start(rig, request, "agent").code().name for _ in range(50)} == {"OK"}
    wait_for(lambda: rig.http.get("/v1/manifest").status_code == 200)


def test_a_source_is_an_address_or_its_ipv6_network():
    same = "ipv6:%5B2001:db8::1%5D:50000", "2001:db8::ffff:2"
    others = "2001:db8:0:1::1", "ipv4:192.0.2.1:7", "::ffff:192.0.2.2"
    assert len(set(map(admission.source_of, same))) == 1
    assert [*map(admission.source_of, others)] == ["2001:db8:0:1::/64", "192.0.2.1", "192.0.2.2"]


def test_an_upload_that_never_begins_gives_its_place_back(rig):
    silent = threading.Event()
    call = rig.channel.stream_unary(method_path(method_of(attachment_pb2.AttachRequest())))
    with patched(dispatch, "FIRST_MESSAGE_SECONDS", 0.1), status("RESOURCE_EXHAUSTED", "no message came"):
        call(iter(silent.wait, True), 30)
    silent.set()


def test_a_download_that_is_not_read_gives_its_place_back(rig):
    target = rig.booking()
    name = (
        (zone_b := rig.principal.attachments(target.so_id))
        .attach("consent_record", bytes(16 * MIB))
        .attachment_id
    )
    request = attachment_pb2.ReadAttachmentRequest(access={"so_id": target.so_id}, attachment_id=name)
    call, size = rig.channel.unary_stream(method_path(method_of(request))), rig.log.durable_size
    with patched(dispatch, "UNREAD_SECONDS", 1):
        unread = [
            call(request.SerializeToString(), 60, [(METADATA_KEY, rig.proof(request, "principal"))])
            for _ in range(4)
        ]
        wait_for(lambda: rig.log.durable_size >= size + 4)

        def is_read():
            with suppress(Overloaded):
                return zone_b.read(name)

        wait_for(is_read)
    for each in unread:
        each.cancel()


def test_challengers_who_hang_up_leave_one_command_at_the_tpm():
    running, release = [], threading.Event()
    queue = TpmQueue(lambda *_: running.append(1) or release.wait(10))

    async def hang_up():
        for _ in range(5):
            with suppress(TimeoutError):
                await asyncio.wait_for(queue.activate(b"credential", bytes(256)), 0.05)
        release.set()

    asyncio.run(hang_up())
    assert running == [1]
