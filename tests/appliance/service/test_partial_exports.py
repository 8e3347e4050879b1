"""Tests exports of one object, one session or one period."""

import json
import shutil
import time
from datetime import datetime
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from appliance.client import mandate_id
from appliance.ledger import extracts
from appliance.service import export as export_service
from appliance.wire.audit_pb2 import ExportAuditRequest
from attestation.audit import partial as part_audit
from attestation.encoding import base64url
from attestation.encoding.digests import sha256
from attestation.encoding.keys import Jwk
from attestation.errors import Forbidden, Malformed, NotFound, VerificationError
from attestation.records.identity.succession import Handover
from attestation.records.log.extract import digest_of
from attestation.verify import verify_audit
from tests.support.commands import gec_json
from tests.support.escalations import ASK, NO_CANCELLING
from tests.support.faults import patched
from tests.support.outcomes import denied, held
from tests.support.rig import CANCEL, CHECK, CONFIRM, REQUEST, grant, reasoning

FILES = EVENTS, PROOFS, CHECKPOINTS, RECEIPTS = [
    f"{name}.jsonl" for name in ("events", "proofs", "checkpoints", "receipts")
]


@pytest.fixture(scope="module")
def story(make_rig):
    """Provides two sessions on one object, with another principal's object between them in the log."""
    with make_rig() as rig:
        stranger = rig.newcomer()
        target, root, session = rig.engage()
        rig.principal.escalations.approve(held(session, CHECK, **ASK), constraints=NO_CANCELLING)
        child = rig.sub_agent.open_session(rig.agent.mandates.delegate(root, grant([REQUEST, CANCEL])))
        time.sleep(0.01)
        since, first = rig.now(), rig.log.durable_size
        time.sleep(0.01)
        other = stranger.create_object(target.so_type_id, target.zone_a | {"booking_reference": "SECRET"})
        child.transition(REQUEST, reasoning())
        with denied("POLICY_DENY"):
            child.transition(CANCEL, reasoning())
        time.sleep(0.01)
        until, period = rig.now(), range(first, rig.log.durable_size)
        time.sleep(0.01)
        session.transition(CONFIRM, reasoning())
        child.close()
        rig.principal.revoke_mandate(mandate_id(root), "Done")
        secrets = other.so_id, "SECRET", stranger.party_id
        rig.restart()
        yield SimpleNamespace(**locals())


def export(story, path, **part):
    story.rig.auditor.export_audit(path, **part)
    return verify(story, path), [json.loads(line) for line in (path / EVENTS).read_text().splitlines()]


def verify(story, path, **options):
    return verify_audit(path, story.rig.trust, allow_simulated=True, **options)


def check_shows_none_of(path, *words):
    text = "".join(file.read_text() for file in path.iterdir())
    assert [word for word in words if word in text] == []


def test_an_objects_export_has_its_whole_stream_and_nothing_of_another(story, tmp_path):
    result, entries = export(story, tmp_path, so_id=story.target.so_id)
    assert [each for each in entries if each["so_id"]] == story.rig.stream(story.target)
    assert (result.covers, result.entries, result.decisions_replayed) == ("object", len(entries), 5)
    assert ("without a gap" in result.completeness, result.part) == (True, story.target.so_id)
    check_shows_none_of(tmp_path, *story.secrets)


def test_a_sessions_export_has_its_entries_and_the_mandates_above_it(story, tmp_path):
    result, entries = export(story, tmp_path, session_id=story.child.session_id)
    own = [each for each in story.rig.stream(story.target) if each["session_id"] == story.child.session_id]
    assert [each for each in entries if each["session_id"]] == own
    assert [each["event_type"] for each in entries].count("MANDATE_BOUND") == 2
    # The denial depends on a constraint from the other session.
    assert (result.covers, result.decisions_replayed) == ("session", 1)
    check_shows_none_of(tmp_path, *story.secrets, story.session.session_id)


def test_a_periods_export_has_its_entries_and_of_the_others_only_those_that_explain_them(story, tmp_path):
    result, entries = export(story, tmp_path / "period", since=story.since, until=story.until)
    assert [each["log_index"] for each in entries if each["log_index"] in story.period] == list(story.period)
    assert [
        each["event_type"] for each in entries if each["so_id"] and each["log_index"] not in story.period
    ] == [
        "SO_CREATED",
        "MANDATE_BOUND",
        "MANDATE_BOUND",
    ]
    assert (result.covers, "mandates and approvals are not checked" in result.completeness) == (
        "period",
        True,
    )
    for name, part in {
        "all": {"until": story.rig.now()},
        "rest": {"since": story.until},
        "none": {"since": story.rig.now()},
    }.items():
        assert export(story, tmp_path / name, **part)[0].covers == "period"


@pytest.mark.parametrize("kind", ["so_id", "session_id", "since"])
def test_whoever_holds_a_part_can_drop_or_change_no_line_of_it(story, tmp_path, kind):
    value = {"so_id": story.target.so_id, "session_id": story.child.session_id, "since": story.since}[kind]
    _, entries = export(story, tmp_path, **{kind: value})
    lines = {name: (tmp_path / name).read_text().splitlines() for name in FILES}

    def check_refused(**changed):
        for name, text in lines.items():
            (tmp_path / name).write_text("\n".join(changed.get(name.removesuffix(".jsonl"), text)))
        with pytest.raises(VerificationError):
            verify(story, tmp_path)

    def without(name, index):
        return lines[name][:index] + lines[name][index + 1 :]

    for index in range(len(entries)):
        # Each entry's receipt is removed with the entry, so that no receipt is left over.
        own = [line for line in lines[RECEIPTS] if statement_hash(entries[index]) not in line]
        check_refused(events=without(EVENTS, index), proofs=without(PROOFS, index), receipts=own)
    for name in FILES:
        check_refused(**{name.removesuffix(".jsonl"): without(name, len(lines[name]) - 1)})
        check_refused(**{name.removesuffix(".jsonl"): without(name, 0)})
    proof = json.loads(lines[PROOFS][3])
    check_refused(
        proofs=[*lines[PROOFS][:3], json.dumps(proof | {"path": proof["path"][::-1]}), *lines[PROOFS][4:]]
    )


def test_a_part_that_changes_between_two_reads_cannot_hide_a_revocation(story, tmp_path):
    _, entries = export(story, tmp_path, so_id=story.target.so_id)
    cut = [each["event_type"] for each in entries].index("MANDATE_REVOKED")
    hidden = [at for at, each in enumerate(entries) if each["so_id"] and at >= cut]
    for name in EVENTS, PROOFS:
        lines = (tmp_path / name).read_text().splitlines(keepends=True)
        (tmp_path / name).write_text("".join(line for at, line in enumerate(lines) if at not in hidden))
    names = [statement_hash(entries[at]) for at in hidden]
    receipts = (tmp_path / RECEIPTS).read_text().splitlines(keepends=True)
    (tmp_path / RECEIPTS).write_text("".join(each for each in receipts if not any(n in each for n in names)))

    # The verifier reads the export's entry ahead, and at that moment it lists only the remaining entries.
    genuine, claimed = (tmp_path / EVENTS).read_text(), entries[-1]["extract"]
    kept = (each["log_index"] for at, each in enumerate(entries) if at not in hidden)
    forged = digest_of(index for index in kept if index < claimed["size"])
    (tmp_path / EVENTS).write_text(genuine.replace(claimed["places_sha256"], forged))
    find_export = part_audit._find_export

    def find_and_put_back(package):
        found = find_export(package)
        (tmp_path / EVENTS).write_text(genuine)
        return found

    with (
        patched(part_audit, "_find_export", find_and_put_back),
        pytest.raises(VerificationError, match="changed while"),
    ):
        verify(story, tmp_path)


def statement_hash(entry):
    return sha256(base64url.decode(entry["gec_signature"], "it")).hex()


@pytest.mark.parametrize("kind", ["so_id", "session_id", "since"])
def test_a_kernel_that_leaves_out_a_denial_is_found_out(story, tmp_path, kind):
    value = {"so_id": story.target.so_id, "session_id": story.child.session_id, "since": story.since}[kind]
    choose, hidden = extracts.choose, story.period[-2]
    with patched(extracts, "choose", lambda *given: [each for each in choose(*given) if each != hidden]):
        story.rig.auditor.export_audit(tmp_path, **{kind: value})
    with pytest.raises(VerificationError, match=rf"\(entry {hidden + 1}\): an entry is missing before it"):
        verify(story, tmp_path)


def test_a_part_does_not_pass_for_a_whole_log(story, tmp_path):
    export(story, part := tmp_path / "part", so_id=story.target.so_id)
    assert story.rig.audit(tmp_path / "whole", earlier=[part]).consistent_with == 1
    with pytest.raises(Malformed, match="only a whole log"):
        verify(story, part, earlier=[tmp_path / "whole"])
    shutil.copy(tmp_path / "whole/package.json", part)
    with pytest.raises(VerificationError):
        verify(story, part)


def test_a_request_that_names_nothing_or_too_much_is_refused_and_leaves_nothing(story, tmp_path):
    rig, so_id = story.rig, story.target.so_id
    with rig.unchanged():
        for error, part in (
            (NotFound, {"so_id": "nothing"}),
            (NotFound, {"session_id": so_id}),
            (Malformed, {"so_id": ""}),
            (Malformed, {"so_id": so_id, "since": story.since}),
            (Malformed, {"since": story.until, "until": story.since}),
            (Malformed, {"since": datetime.fromisoformat("2026-01-01")}),
        ):
            with pytest.raises(error):
                rig.auditor.export_audit(tmp_path / "part", **part)
        with pytest.raises(Malformed, match="out of range"):
            rig.auditor._connection.stream(ExportAuditRequest(since={"seconds": 2**62}))
        for name in so_id, "nothing":
            with pytest.raises(Forbidden):
                rig.agent.export_audit(tmp_path / "part", so_id=name)
    assert list(tmp_path.iterdir()) == []


def test_the_commands_export_and_verify_a_part(story, tmp_path):
    folder = story.rig.folder
    options = "--trust", folder.trust, "--allow-simulated"
    command = "audit", "export", story.rig.grpc, "--key", folder.keys / "auditor.pem", *options
    for covers, part in {
        "object": ("--object", story.target.so_id),
        "period": ("--since", story.since.isoformat()),
    }.items():
        assert gec_json(*command, "--out", tmp_path / covers, *part)[0] == 0
        report = tmp_path / f"{covers}.html"
        assert (
            gec_json("verify", "audit", tmp_path / covers, *options, "--html", report)[1]["covers"] == covers
        )
        assert f"The package covers only the {covers}" in report.read_text()


def test_each_line_of_a_part_must_be_signed_and_in_its_place(story, tmp_path):
    _, entries = export(story, part := tmp_path / "part", so_id=story.target.so_id)
    export(story, later := tmp_path / "later", so_id=story.target.so_id)
    lines = events, proofs, checkpoints, _ = [(part / name).read_text().splitlines() for name in FILES]
    borrowed = json.dumps(entries[1] | {"gec_signature": entries[2]["gec_signature"]})
    moved = json.dumps(json.loads(proofs[-1]) | {"log_index": entries[-1]["log_index"] + 1})
    beyond = (later / CHECKPOINTS).read_text().splitlines()[-1]
    for words, changed in {
        "entry is repeated": {EVENTS: events[:2] + events[1:], PROOFS: proofs[:2] + proofs[1:]},
        "entry is not the one that was signed": {EVENTS: [events[0], borrowed, *events[2:]]},
        "the proof is for another entry": {PROOFS: [*proofs[:-1], moved]},
        "the checkpoint is repeated": {CHECKPOINTS: checkpoints[:1] + checkpoints},
        "commit that records the export": {CHECKPOINTS: [*checkpoints[:-1], beyond, checkpoints[-1]]},
    }.items():
        for name, text in zip(FILES, lines, strict=True):
            (part / name).write_text("\n".join(changed.get(name, text)))
        with pytest.raises(VerificationError, match=words):
            verify(story, part)


def test_a_part_has_no_objects_entry_beyond_those_that_the_kernel_gave_out(story, tmp_path):
    extract = export_service.Extract
    with patched(
        export_service, "Extract", lambda covers, _, digest: extract(covers, story.period[0], digest)
    ):
        story.rig.auditor.export_audit(tmp_path, so_id=story.target.so_id)
    with pytest.raises(VerificationError, match="did not export this entry"):
        verify(story, tmp_path)


def test_a_later_key_in_a_part_must_have_been_handed_the_log_at_that_place(story, tmp_path):
    export(story, tmp_path, so_id=story.target.so_id)
    own, key = story.rig.agent.kernel.certificate, Jwk.of(story.rig.key("agent").public_key())
    handover = Handover(1, own.kernel_key, key, 10**6, "0" * 64, story.since)
    for succession, words in ((), "was not handed the log"), ((handover,), "at another log index"):
        found = iter([own, replace(own, kernel_key=key, succession=succession)])
        with (
            patched(part_audit, "certificate_in", lambda *_, found=found: next(found)),
            pytest.raises(VerificationError, match=words),
        ):
            verify(story, tmp_path)
