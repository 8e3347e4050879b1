"""Tests that a row from a partial export is the same as the row from the whole log."""

from contextlib import closing, suppress
from datetime import timedelta
from itertools import pairwise
from types import SimpleNamespace

import pytest

from appliance.ledger import extracts
from appliance.ledger.supporting import SupportingEntries
from appliance.service import export as export_service
from attestation.audit.entry_checks import AuditOptions
from attestation.audit.replay.depth import Depth
from attestation.audit.replay.replay import Replay
from attestation.audit.view.decisions import DecisionView
from attestation.audit.view.reading import verified_log
from attestation.errors import Denied
from attestation.records.log.extract import Coverage
from tests.support.bank import AMEND, CANCEL, CORRECT, LARGE, SEND, Bank
from tests.support.commands import gec_json
from tests.support.faults import patched
from tests.support.outcomes import held
from tests.support.tools import ToolRig, with_gateway
from tests.support.wired_bank import WiredBank


def transitions(rig):
    """Has approvals that become void, a rejection, a changed object and denials without a policy decision."""
    bank = Bank(rig, treasurers=4)
    _, hem_id = bank.hold(delegated=True)
    bank.approve(1, hem_id)
    bank.approve(2, hem_id)
    _, hem_id = bank.hold()
    bank.approve(1, hem_id)
    rig.operator.groups.remove("treasury", "treasurer-1")
    bank.approve(2, hem_id)
    bank.replace_keys("treasurer-2")
    bank.approve(3, hem_id)
    bank.approve(4, hem_id)
    session, hem_id = bank.hold()
    bank.shown(3, hem_id)
    bank.human(3).escalations.reject(hem_id)
    rig.principal.administer(session.so_id, CORRECT, zone_a={"amount": 5})
    for action in "payment:unknown", AMEND, CANCEL, SEND:
        with suppress(Denied):
            session.transition(action)
    with suppress(Denied):
        bank.create(reference="PAY-0001")


def calls(tools):
    agent = tools.hire()
    agent.call("pay", amount=7)
    with suppress(Denied):
        agent.call("pay", amount=1, payee="rival")
    tools.rig.principal.escalations.reject(agent.held().hem_id, rationale="Too much")
    bank = WiredBank(tools)
    bank.send(bank.approved()[0])
    _, call = bank.held()
    bank.shown(1, call.hem_id)
    bank.human(1).escalations.reject(call.hem_id)
    tools.rig.principal.escalations.approve(bank.uncertain()[1].hem_id)


def rows_in(entries, covers=None):
    view = DecisionView()
    rows = [*(row for entry in entries for row in view.note(entry)), *view.unfinished()]
    return {row.log_index: view.renamed(row) for row in rows if covers is None or covers.spans(row.time)}


def chosen_for(log, covers):
    search = SupportingEntries(log, covers)
    while not search.search(0):
        pass
    return sorted(search.indexes().union(extracts.choose(log, covers)))


@pytest.mark.in_memory
@pytest.mark.parametrize("story", ["transitions", "calls"])
def test_the_shortest_period_around_each_decision_gives_the_same_row(own_tools, story):
    rig = own_tools.rig
    transitions(rig) if story == "transitions" else calls(own_tools)
    entries = [rig.log.entry(index) for index in range(rig.log.durable_size)]
    whole, moments = rows_in(entries), sorted({each.header.occurred_at for each in entries})
    compared = {}
    for since, until in pairwise([*moments, moments[-1] + timedelta(seconds=1)]):
        covers = Coverage(since=since, until=until)
        if any(covers.spans(row.time) for row in whole.values()):
            part, replay = [entries[index] for index in chosen_for(rig.log, covers)], Replay(Depth.PERIOD)
            for entry in part:
                replay.follow(entry, rig.agent.kernel.certificate)
            compared |= rows_in(part, covers)
    assert {row.outcome for row in whole.values()} == {"permit", "deny", "held"}
    assert any(len(row.approvers) == 2 for row in whole.values())
    for index, row in whole.items():
        assert compared[index] == row


@pytest.fixture(scope="module")
def story(make_rig, shop, tmp_path_factory):
    """Provides a period with the second approval of a payment. Its request and first approval are earlier."""
    with make_rig(with_gateway(shop)) as rig, closing(ToolRig(rig, shop)) as tools:
        caller = tools.hire()
        caller.call("pay", amount=7)
        bank = Bank(rig)
        other = bank.open(payee="unrelated-payee")
        session, hem_id = bank.hold(delegated=True)
        bank.approve(1, hem_id)
        since = rig.last_entry().header.occurred_at + timedelta(microseconds=1)
        bank.approve(2, hem_id)
        until = rig.last_entry().header.occurred_at + timedelta(microseconds=1)
        other.transition(SEND)
        whole = exported(rig, tmp_path_factory.mktemp("whole"))
        yield SimpleNamespace(**locals())


def exported(rig, path, **part):
    rig.auditor.export_audit(path, **part)
    with verified_log(path, AuditOptions(rig.trust, rig.now(), allow_simulated=True)) as log:
        return list(log.rows())


def test_an_approval_that_spans_the_start_of_a_period_is_whole_and_nothing_unrelated_is_shown(
    story, tmp_path
):
    [row] = exported(story.rig, tmp_path, since=story.since, until=story.until)
    assert row in story.whole
    assert (row.reference, row.approvers, row.missing) == ("PAY-0002", ["treasurer-1", "treasurer-2"], ())
    text = (tmp_path / "events.jsonl").read_text()
    assert [
        each
        for each in (story.other.so_id, "unrelated-payee", "treasurer-3", story.caller.did)
        if each in text
    ] == []


def test_the_rows_of_an_object_and_of_a_session_are_those_of_the_whole_log(story, tmp_path):
    for name, value in (
        ("so_id", story.session.so_id),
        ("so_id", story.caller.target.so_id),
        ("session_id", story.session.session_id),
    ):
        expected = [row for row in story.whole if getattr(row, name) == value]
        assert exported(story.rig, tmp_path / value, **{name: value}) == expected != []


def test_a_search_that_runs_out_of_time_leaves_a_package_that_says_what_it_lacks(story, tmp_path):
    with patched(export_service, "SLICE_SECONDS", 0), patched(export_service, "SEARCH_SECONDS", 0):
        [row] = exported(story.rig, tmp_path, since=story.since, until=story.until)
    assert set(row.missing) == {"authority", "approvers"}


def test_the_command_takes_a_date_for_its_whole_day(story, tmp_path):
    folder, day = story.rig.folder, story.since.date()
    options = "--trust", folder.trust, "--allow-simulated"
    command = "audit", "export", story.rig.grpc, "--key", folder.keys / "auditor.pem", *options
    assert gec_json(*command, "--out", tmp_path, "--since", day, "--until", day)[0] == 0
    assert gec_json("verify", "audit", tmp_path, *options)[1]["part"] == (
        f"{day}T00:00:00Z/{day + timedelta(1)}T00:00:00Z"
    )


def test_a_denial_in_a_sessions_export_shows_no_field_that_another_may_have_changed(story, tmp_path):
    session = story.bank.open(100)
    story.rig.principal.administer(session.so_id, CORRECT, zone_a={"amount": LARGE})
    story.bank.shown(1, hem_id := held(session, SEND))
    story.bank.human(1).escalations.reject(hem_id)
    *_, whole = exported(story.rig, tmp_path / "object", so_id=session.so_id)
    _, row = exported(story.rig, tmp_path / "session", session_id=session.session_id)
    assert (whole.decision, whole.amounts, whole.missing) == (None, ["EUR 10,000.01"], ())
    assert (row.reference, row.fields, row.missing) == (whole.reference, (), ("fields",))
