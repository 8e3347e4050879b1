"""Tests disclosure histories: what applied at a past time, in a past period or to a session."""

import json
import threading
from contextlib import ExitStack
from datetime import timedelta

import pytest
from msgspec.structs import replace

from appliance.client import Role, mandate_id
from appliance.disclosure import history as reading
from appliance.kernel.disclosure import inspections as decisions
from appliance.ledger.reader import LogReader
from appliance.service import inspections
from attestation.audit import store
from attestation.encoding import jose, times
from attestation.encoding.keys import Jwk
from attestation.errors import (
    AcdRejected,
    FailedPrecondition,
    Forbidden,
    Malformed,
    NotFound,
    Unavailable,
    VerificationError,
)
from attestation.records.exchange import acd, acd_history
from attestation.records.identity.kia_revocation import KiaRevocation
from attestation.verify import load_trust, verify_acd, verify_disclosure_history
from tests.support.commands import gec_json
from tests.support.faults import patched
from tests.support.prohibitions import prohibition
from tests.support.rig import ALLOW, CANCEL, grant
from tests.support.rollback import confirm_parties, declare_restore
from tests.support.rotation import run_rotate, witness
from tests.support.tee import edit_trust

HOUR, MILLISECOND = timedelta(hours=1), timedelta(milliseconds=1)
in_memory = pytest.mark.in_memory


def ask(rig, **scope):
    return json.loads(rig.auditor.inspections.history(**scope))["history"]


def terms(history):
    """Returns the governing law and the bundle's hash of each span."""
    return [
        ((each["kernel"]["declarations"] or {}).get("governing_law"), each["policy"]["cap_profile_hash"])
        for each in history["spans"]
    ]


def in_force(rig):
    return rig.config.disclosure.governing_law, rig.log.state.require_policy().hash


def change_the_law(rig):
    rig.restart(disclosure=replace(rig.config.disclosure, governing_law="The later law"))


@in_memory
def test_a_period_has_a_span_for_each_bundle_and_each_set_of_declarations(own_rig, skip_ahead):
    rig, first, start = own_rig, in_force(own_rig), own_rig.now()
    skip_ahead(hours=13)
    second = first[0], rig.load(ALLOW, prohibitions=prohibition("1", CANCEL))
    skip_ahead(hours=1)
    change_the_law(rig)
    skip_ahead(hours=1)
    history, third = ask(rig, since=start), ("The later law", second[1])
    assert terms(history) == [first, second, third]
    spans = history["spans"]
    assert [each["end"] for each in spans] == [
        spans[1]["start"],
        spans[2]["start"],
        history["query"]["as_of"],
    ]
    assert [len(each["manifests"]) for each in spans] == [2, 2, 1]
    assert [each["policy"]["prohibition_tier_summary"]["tier_1"] for each in spans] == [0, 1, 1]

    loaded = times.parse(spans[1]["start"])
    assert terms(ask(rig, at=loaded - MILLISECOND)) == terms(ask(rig, since=start, until=loaded)) == [first]
    assert terms(ask(rig, at=loaded)) == [second]
    assert terms(ask(rig, since=loaded, until=rig.now() + HOUR)) == [second, third]
    assert ask(rig, until=start)["spans"][0]["policy"] is None


@in_memory
def test_a_closed_session_has_the_terms_of_its_own_time(own_rig):
    rig, first = own_rig, in_force(own_rig)
    session = rig.sub_agent.open_session(child := rig.agent.mandates.delegate(rig.engage()[1], grant()))
    live = json.loads(rig.auditor.inspections.disclosure(session.session_id, or_history=True))
    second = first[0], rig.load(ALLOW)
    assert ask(rig, session=session.session_id)["session"]["closed"] is None
    session.close()
    rig.load()
    change_the_law(rig)
    history = ask(rig, session=live["acd_session_id"])
    assert terms(history) == [first, second]
    found = history["session"]
    assert (found["mjwt_jti"], found["closure_reason"]) == (mandate_id(child), "AGENT_DECLARED")
    shared = set(found) - {"opened", "closed", "closure_reason"}
    assert {name: found[name] for name in shared} == {name: live[name] for name in shared}
    with pytest.raises(FailedPrecondition, match="check 4"):
        rig.auditor.inspections.disclosure(session.session_id)


@in_memory
def test_a_history_is_logged_as_an_inspection_within_the_credentials_scope(own_rig):
    rig, session = own_rig, own_rig.engage()[2].session_id
    regulator, principal = (rig.newcomer(each).inspections for each in (Role.REGULATOR, Role.AUDIT_PRINCIPAL))
    record, entry = json.loads(regulator.history(at=rig.now())), rig.last_entry()
    assert (entry.event.ale_type, entry.event.requester_credential_type) == ("ALE-061", "REGULATOR")
    assert (record["log_index"], record["acd_session_id"]) == (
        entry.header.log_index,
        entry.event.acd_session_id,
    )
    assert principal.history(session=session)
    for attempt in (
        lambda: principal.history(at=rig.now()),
        lambda: rig.agent.inspections.history(session=session),
    ):
        with rig.unchanged(), pytest.raises(Forbidden):
            attempt()


@in_memory
def test_a_query_without_an_answer_is_refused_and_records_nothing(own_rig):
    rig, now = own_rig, own_rig.now()
    for scope, error, words in (
        ({}, Malformed, "exactly one"),
        ({"at": now, "since": now}, Malformed, "exactly one"),
        ({"since": now, "until": now}, Malformed, "ends before"),
        ({"at": now.replace(tzinfo=None)}, Malformed, "timezone"),
        ({"at": now + HOUR}, FailedPrecondition, "future"),
        ({"at": now - HOUR}, NotFound, "the log starts later"),
        ({"until": now - HOUR}, NotFound, "the log starts later"),
        ({"session": "unknown"}, NotFound, "no session"),
    ):
        with rig.unchanged(), pytest.raises(error, match=words):
            ask(rig, **scope)
    for limit in "MAX_MANIFESTS", "MAX_BUNDLES", "MAX_BYTES":
        with patched(reading, limit, 0), rig.unchanged(), pytest.raises(FailedPrecondition, match="shorter"):
            ask(rig, since=now - HOUR)


@in_memory
def test_a_kernel_with_a_stale_manifest_signs_no_history(own_rig, skip_ahead):
    then = own_rig.now()
    with patched(own_rig.kernel.backend.attester, "current", lambda _: None):
        skip_ahead(hours=25)
        with pytest.raises(Unavailable, match="not attested"):
            ask(own_rig, at=then)


@in_memory
def test_a_later_restore_and_the_revocation_of_a_manifest_of_the_period_are_listed(own_rig, skip_ahead):
    session, root = own_rig.engage()[2].session_id, own_rig.key("operator")
    before, manifest = own_rig.now(), own_rig.log.state.require_identity().manifest.hash
    skip_ahead(hours=1)
    statement = KiaRevocation(
        1, Jwk.of(root.public_key()), "manifest", manifest, own_rig.now(), "It is wrong"
    )
    own_rig.operator.submit_revocation(statement.sign(root))
    skip_ahead(hours=1)
    declare_restore(own_rig)
    confirm_parties(own_rig)
    skip_ahead(hours=1)
    assert [each["kind"] for each in ask(own_rig, at=before)["notices"]] == [
        "MANIFEST_REVOKED",
        "LOG_RESTORED",
    ]
    assert ask(own_rig, at=own_rig.now())["notices"] == []
    assert len(ask(own_rig, session=session)["notices"]) == 2
    # A long or a continued audit reads what it remembers back from its file.
    with patched(store, "CACHED", 1):
        assert own_rig.audit()


@in_memory
def test_the_writer_reads_no_entry_for_a_history_and_goes_on_meanwhile(own_rig):
    rig, session, readers = own_rig, own_rig.engage()[2], set()
    writer = rig.wait(rig.kernel.backend.run(lambda _: threading.current_thread()))
    entries, first = LogReader.entries, in_force(rig)

    def noting(*given):
        readers.add(threading.current_thread())
        return entries(*given)

    def overtaken(*given):
        session.close()
        rig.load(ALLOW)
        with patched(LogReader, "entries", noting):
            return reading.read_history(*given)

    with patched(inspections, "read_history", overtaken):
        history = ask(rig, session=session.session_id)
    assert (terms(history), history["session"]["closed"]) == ([first], None)
    with patched(LogReader, "entries", noting):
        ask(rig, since=rig.now() - HOUR)
    assert readers
    assert writer not in readers


def with_todays_policy(log, query, subject):
    history = reading.read_history(log, query, subject)
    return replace(
        history, spans=tuple(replace(each, policy=history.spans[-1].policy) for each in history.spans)
    )


def with_another_closure(log, query, subject):
    history = reading.read_history(log, query, subject)
    return replace(history, session=replace(history.session, closure_reason="GOAL_ACHIEVED"))


@in_memory
@pytest.mark.false_log
@pytest.mark.parametrize("lie", [with_todays_policy, with_another_closure])
def test_the_audit_rejects_a_history_that_differs_from_the_log(own_rig, lie):
    session = own_rig.engage()[2]
    own_rig.load(ALLOW)
    session.close()
    ask(own_rig, session=session.session_id)
    assert own_rig.audit()
    with patched(inspections, "read_history", lie):
        ask(own_rig, session=session.session_id)
    with pytest.raises(VerificationError, match="differs from what the log holds"):
        own_rig.audit()


@in_memory
@pytest.mark.false_log
def test_the_audit_rejects_a_history_that_stops_reading_before_a_change(own_rig, skip_ahead):
    start, size = own_rig.now(), own_rig.log.durable_size
    own_rig.load(ALLOW)
    skip_ahead(hours=1)
    with patched(
        inspections, "HistoryQuery", lambda scope, now, _: acd_history.HistoryQuery(scope, now, size)
    ):
        assert len(ask(own_rig, since=start)["spans"]) == 1
    with pytest.raises(VerificationError, match="leaves out entries"):
        own_rig.audit()


@in_memory
@pytest.mark.false_log
@pytest.mark.parametrize(("field", "step"), [("as_of", HOUR), ("log_size", 1)])
def test_the_audit_rejects_a_history_from_after_its_own_entry(own_rig, field, step):
    def later(query, sha256):
        return acd_history.LoggedHistory(replace(query, **{field: getattr(query, field) + step}), sha256)

    with patched(inspections, "LoggedHistory", later):
        ask(own_rig, at=own_rig.now())
    with pytest.raises(VerificationError, match="claims to be later than its own entry"):
        own_rig.audit()


@in_memory
@pytest.mark.false_log
def test_the_audit_rejects_a_history_that_is_logged_under_another_session(own_rig):
    asked, other = (own_rig.engage()[2].session_id for _ in range(2))
    access = decisions.access

    def of_the_other(ctx, roles, _, history):
        return access(ctx, roles, ctx.state.sessions[other], history)

    with patched(decisions, "access", of_the_other):
        ask(own_rig, session=asked)
    with pytest.raises(VerificationError, match="is about another session than its entry"):
        own_rig.audit()


def test_a_history_spans_two_keys_verifies_offline_and_is_no_acd_record(own_rig, tmp_path, request):
    rig, first, start = own_rig, own_rig.kernel_id, own_rig.now()
    target, _, session = rig.engage()
    session.close()
    signed_before = rig.auditor.inspections.history(at=start)
    rig.auditor.export_audit(early := tmp_path / "early")
    rig.stop()
    last = run_rotate(rig)["kernel_id"]
    request.addfinalizer((stack := ExitStack()).close)
    stack.enter_context(witness(rig))
    rig.start()
    listed = {"certificate": rig.folder.state.read_certificate()}
    path = edit_trust(rig.folder, lambda anchors: anchors["kernels"].append(listed), tmp_path / "trust.toml")
    trust, options = load_trust(path), ("--trust", path, "--allow-simulated")

    def verify(text, **more):
        return verify_disclosure_history(text, trust, allow_simulated=True, **more)

    def save(name, *scope):
        key = "--key", rig.folder.keys / "auditor.pem"
        code, report = gec_json(
            "audit", "disclosure", rig.grpc, *options, *key, *scope, "--out", tmp_path / name
        )
        assert (code, report.get("kind")) == (0, "history"), report
        return (tmp_path / name).read_text()

    text, of_session = (
        save("period", "--since", start.isoformat()),
        save("closed", "--session", session.session_id),
    )
    assert [each["kernel"]["kernel_id"] for each in verify(text).history["spans"]] == [first, last]
    assert verify(signed_before, audit=early).kernel_id == first
    unfinished = rig.auditor.inspections.history(since=start, until=start + timedelta(days=90))
    assert ["shows nothing after" in each for each in verify(unfinished).warnings] == [True]
    rig.auditor.export_audit(period := tmp_path / "recent", since=start)
    rig.auditor.export_audit(of_object := tmp_path / "object", so_id=target.so_id)
    code, report = gec_json("verify", "history", tmp_path / "period", *options, "--audit", period)
    assert (code, report["audited"], report["warnings"]) == (0, True, [])
    assert verify(of_session, audit=of_object).history["session"]["aep_session_id"] == session.session_id

    fields, signer = json.loads(text), rig.kernel.backend.signer
    signature = fields.pop(acd_history.SIGNATURE_FIELD)
    shorter = fields | {"history": fields["history"] | {"spans": fields["history"]["spans"][1:]}}

    def sealed(changed):
        return json.dumps(jose.seal(changed, acd_history.SIGNATURE_FIELD, signer, acd_history.TYP))

    for attempt, words in (
        (lambda: verify(json.dumps(shorter | {acd_history.SIGNATURE_FIELD: signature})), "does not verify"),
        (lambda: verify(sealed(shorter), audit=period), "does not record this history"),
        (lambda: verify(sealed(fields | {"note": "All is well"})), "does not define"),
        (lambda: verify(text, audit=early), "lacks entry"),
        (lambda: verify(of_session, audit=period), "needs an export of its object"),
        (lambda: verify_disclosure_history(text, trust), "simulated"),
    ):
        with pytest.raises(VerificationError, match=words):
            attempt()
    for shown, words in (
        (text, "grants nothing"),
        (json.dumps(fields | {acd.SIGNATURE_FIELD: signature}), "type"),
    ):
        with pytest.raises(AcdRejected, match=f"step 1.*{words}"):
            verify_acd(shown, trust, jurisdiction="JP", allow_simulated=True)
