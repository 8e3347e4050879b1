"""What the report says about one log, its parts and a selection of it."""

import re
from collections import Counter
from contextlib import closing, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import pytest

from appliance.client import Grant, mandate_id
from appliance.dev.layout import AGENT, SUB_AGENT
from attestation.audit.report import authority, chart, decisions
from attestation.audit.report.text import filters_in, visible
from attestation.audit.view.filters import Filter
from attestation.errors import Denied
from tests.support.bank import CORRECT, SEND
from tests.support.escalations import ASK
from tests.support.outcomes import denied, held
from tests.support.released import LATER
from tests.support.reports import report_of
from tests.support.rig import CANCEL, CHECK, CONFIRM, PREPARE, reasoning, walk
from tests.support.tools import ToolRig, with_gateway
from tests.support.wired_bank import WiredBank

CONSTRAINT = f'forbid (principal, action == Action::"{CONFIRM}", resource);'
TWO_LINES = "Only this once.\nAsk again next time."


@pytest.fixture(scope="module")
def story(make_rig, shop, tmp_path_factory):
    folder = tmp_path_factory.mktemp("story")
    with make_rig(with_gateway(shop)) as rig, closing(ToolRig(rig, shop)) as tools:
        target, root, session = rig.engage(rig.booking(booking_reference="BK-1"))
        walk(session, "CONFIRMED")
        rig.agent.mandates.delegate(root, Grant(agent_id=SUB_AGENT, actions=[CHECK]))
        since, (_, _, later) = rig.now(), rig.engage(target, cedar_actions=[PREPARE, CANCEL])
        rig.principal.escalations.redirect(
            held(later, PREPARE, reasoning(), **ASK), "CANCELLED", rationale="The guest is ill"
        )
        rig.auditor.export_audit(folder / "session", session_id=later.session_id)
        rig.auditor.export_audit(folder / "period", since=since)
        _, other_root, other = rig.engage(rig.booking(booking_reference="BK-2"))
        rig.principal.escalations.approve(
            held(other, CHECK, reasoning(), **ASK), constraints=CONSTRAINT, rationale=TWO_LINES
        )
        rig.principal.revoke_mandate(mandate_id(other_root), "Done")
        call_tools(tools)
        pay(bank := WiredBank(tools))
        rig.auditor.export_audit(folder / "log")
        entries = map(rig.log.entry, range(rig.log.durable_size))
        told = [found for each in entries if (found := each.event.describe(each.header))]
        return SimpleNamespace(folder=folder, trust=rig.folder.trust, told=told, did=bank.payer.did)


def call_tools(tools):
    agent = tools.hire(target=tools.rig.booking(booking_reference="BK-3"))
    child = agent.hire(budget=None, scopes=["shop:pay"])
    child.call("pay", amount=300)
    agent.call("pay", amount=7, then="fail")
    for amount in 1, 2:
        with suppress(Denied):
            agent.call("pay", amount=amount, payee="rival")
    with denied("APS_SPEND"):
        agent.call("pay", amount=800)
    tools.rig.principal.escalations.reject(agent.held().hem_id, rationale="Too much")
    tools.rig.principal.passports.revoke(child.delegation_id, "No longer needed")


def pay(bank):
    rig = bank.rig
    bank.send(bank.approved(bank.draft(1_000_001, reference="PAY-large"))[0])
    rig.principal.escalations.approve(bank.uncertain(555)[1].hem_id)
    rig.principal.escalations.reject(bank.uncertain(444)[1].hem_id)
    bank.held(bank.draft(1_000_002, reference="PAY-open"))
    stopped = bank.draft(5, reference="PAY-stopped")
    rig.principal.administer(stopped.so_id, CORRECT, zone_a={"amount": 6})
    rig.principal.instructions.revoke(bank.instruction, "The year is over")
    with pytest.raises(Denied):
        bank.send(stopped, amount=6)
    rig.principal.pauses.pause(AGENT, "A check")
    rig.operator.revoke_party(SUB_AGENT, "Its key was stolen")


def read(story, name="log", **more):
    return report_of(story.folder / name, story.trust, story.folder / "report.html", **more)


@pytest.fixture(scope="module")
def page(story):
    return read(story)


def test_the_summary_comes_first_and_each_link_has_a_target(page):
    parts = ["verdict", "counts", "chart", "index", "denials", "approvals", "who", "objects", "trust"]
    assert [each for each in page.text if each in parts] == parts
    assert "no hardware protected the keys" in page.text["verdict"]
    assert {each.removeprefix("#") for each in page.links} <= page.ids
    assert "#object-1" in page.links


@pytest.mark.parametrize("part", ["session", "period"])
def test_a_part_of_the_log_gives_an_object_the_state_that_its_decisions_show(story, part):
    found = read(story, part)
    assert found.row("objects", "BK-1 was CONFIRMED after the decision at entry")
    assert (" is INQUIRY" in found.text["objects"], f"only the {part}" in found.text["scope"]) == (
        False,
        True,
    )


def test_the_whole_log_gives_an_object_its_state_at_the_export(page):
    assert page.row("objects", "BK-1 is CONFIRMED")
    assert page.row("objects", "PAY-large is SENT", "EUR 10,000.01")


def test_a_quotation_is_only_what_its_author_wrote(page):
    reasons = ["Done", "No longer needed", "The year is over", "A check", "Its key was stolen"]
    assert page.quotations == ["The guest is ill", TWO_LINES, "Too much", *reasons]
    assert page.row("approvals", "Redirects to CANCELLED", "BK-1", PREPARE)
    assert page.row("approvals", "Approves with constraints", f"Constraints: {CONSTRAINT}")


def test_the_console_gets_verbatim_quotations_and_amounts_of_money(story):
    decided = [each for each in story.told if each.summary.startswith("Decides")]
    assert [each.quotation for each in decided[:2]] == ["The guest is ill", TWO_LINES]
    assert ("to CANCELLED" in decided[0].summary, CONSTRAINT in decided[1].summary) == (True, True)
    assert {each.quotation for each in story.told if "is held" in each.summary} == {""}
    assert "The call is allowed, and reserves USD 3.00" in [each.summary for each in story.told]


def test_no_raw_unit_or_id_stands_in_for_an_amount_or_a_name(page):
    sections = ["denials", "held", "incidents", "outcomes", "approvals", "revocations", "authority", "calls"]
    text = " ".join(page.text[each] for each in [*sections, "objects", "other"])
    assert re.findall("iso4217|did:[a-z]|[0-9a-f]{8}-[0-9a-f]{4}-", text) == []
    assert page.row("denials", "APS_SPEND", "USD 8.00")
    assert page.row("who", "Issues delegations for principal", "did:")


def test_a_delegation_has_its_tree_budget_spend_and_expiry(page):
    rows = page.rows["authority"]
    parent = rows.index(page.row("authority", "BK-3: principal (identity …"))
    assert re.search(r"USD 3.00 spent of USD 10.00 .* \d{4}-\d\d-\d\d \d\d:", rows[parent])
    assert re.search(r"└tester \(passport .* Revoked at entry .* USD 3.00 spent", rows[parent + 1])


def test_each_call_names_its_tool_and_its_outcome(page):
    assert page.row("calls", "USD 3.00, tool pay", "Succeeded")
    assert page.row("calls", "USD 0.07, tool pay", "Failed") in page.rows["outcomes"]
    assert page.row("outcomes", "EUR 5.55", "Succeeded, as reported by principal")


def test_a_permitted_call_that_had_no_effect_is_not_shown_as_a_change_of_state(page):
    assert "DRAFT → SENT" in page.row("objects", "EUR 5.55", "Succeeded")
    assert "SENT" not in page.row("objects", "EUR 4.44", "Not executed")


def test_a_call_that_performs_a_transition_counts_once(story):
    found = read(story, tools=["send"])
    assert found.text["counts"].startswith("3 permitted 1 denied 2 held")
    assert found.row("calls", "PAY-large", "approved by treasurer-1, treasurer-2", "Succeeded")
    assert found.row("denials", "PAY-stopped")


def test_denials_are_grouped_by_cause_and_a_held_request_has_its_ending(page):
    assert page.rows["denials"][1].startswith("2 denials by the policy rival")
    assert page.row("held", "PAY-large", "Approved by treasurer-1, treasurer-2")
    assert page.row("held", "USD 6.00", "It is much money", "Rejected by principal")
    assert page.row("held", "PAY-open", "Still open at the export")


def test_human_decisions_say_what_was_decided_and_have_no_routine_mandate(page):
    assert page.row("approvals", "treasurer-2 Approves: PAY-large, EUR 10,000.01", SEND)
    assert page.row("approvals", "principal Acts directly: PAY-stopped", "EUR 0.06")
    assert page.row("approvals", "Reports that the tool call", "had its effect")
    kinds = "the mandate", "the delegation", "the standing instruction", "Pauses agent", "the party sub-agent"
    assert [page.row("revocations", each) for each in kinds] == page.rows["revocations"][1:]
    assert "1 mandate or delegation was revoked" in page.row("revocations", "the party")
    assert "Gives" not in page.text["approvals"] + page.text["revocations"]


def test_filters_select_the_decisions_and_are_stated(story):
    found = read(story, objects=["BK-2"], outcomes=["held"])
    assert "--outcome held --object BK-2" in found.text["filters"]
    assert found.text["counts"].startswith("0 permitted 0 denied 1 held")
    assert [name for name in ("BK-1", "BK-2", "PAY-large") if name in found.html] == ["BK-2"]
    assert "None match" in read(story, since=datetime(2999, 1, 1, tzinfo=UTC)).text["period"]


def test_an_agent_that_is_a_party_and_a_passport_has_one_report_under_either_name(story):
    by_party, by_did = (read(story, agents=[name]) for name in (AGENT, story.did))
    assert by_did.text["counts"] == by_party.text["counts"]


def test_a_list_that_is_cut_says_how_much_is_left_out_and_the_counts_stay_whole(story, page, monkeypatch):
    for limit in "MAX_ROWS", "MAX_OF_CAUSE", "MAX_CAUSES", "MAX_OBJECTS", "MAX_STEPS":
        monkeypatch.setattr(decisions, limit, 1)
    monkeypatch.setattr(authority, "MAX_ROWS", 1)
    monkeypatch.setattr(authority, "MAX_GRANTS", 2)
    cut = read(story)
    parts = "denials", "held", "outcomes", "approvals", "revocations", "who", "authority", "calls", "objects"
    assert [each for each in parts if "Not listed" not in cut.text[each]] == []
    assert f"Not listed: {len(page.rows['calls']) - 2} more calls" in cut.text["calls"]
    assert (cut.text["counts"], "too long" in cut.text["warnings"]) == (page.text["counts"], True)
    assert "Not listed" not in page.html


def test_a_report_from_a_saved_state_says_that_it_has_only_the_new_entries(story, page, tmp_path):
    first, second = (read(story, state=tmp_path / "state") for _ in range(2))
    assert (first.text["scope"], first.text["counts"]) == (page.text["scope"], page.text["counts"])
    assert "Only the new entries" in second.text["scope"]
    assert second.text["counts"].startswith("0 permitted")


def stored(name, tmp_path):
    folder = Path(__file__).parents[2] / "released" / name
    return report_of(folder / "audit.zip", folder / "trust.toml", tmp_path / "report.html", at=LATER)


def test_a_revocation_by_the_kernel_is_an_incident_and_is_not_quoted(tmp_path):
    found, reason = stored("3-payments", tmp_path), "which Tier 0-A prohibits"
    assert found.row("incidents", "the kernel PAY-0008: Revokes the mandate", reason)
    assert reason not in found.text["revocations"] + "".join(found.quotations)


def test_a_replay_that_publishers_signed_is_shown_with_its_bundle(tmp_path):
    found = stored("3-signed-replay", tmp_path)
    assert found.row("policies", "8 earlier decisions", "1 newly denied", "computed the same result")


@pytest.mark.parametrize(
    "text",
    [
        "\u0645\u06cc\u200c\u062e\u0648\u0627\u0647\u0645",
        "\U0001f469\u200d\U0001f4bb \U0001f3f3\ufe0f\u200d\U0001f308 \u2764\ufe0f\u200d\U0001f525",
        "\U0001f3f4\U000e0067\U000e0062\U000e0073\U000e0063\U000e0074\U000e007f",
    ],
)
def test_ordinary_writing_is_shown_as_written(text):
    assert visible(text) == text


@pytest.mark.parametrize(
    "char", "\u202e\u2066\u200f\u061c\u200b\u200d\U000e0041\u2028\x1b\ud800\u3164\u034f\ufe0f\U000e0100\u2800"
)
def test_a_character_that_hides_or_reorders_text_is_shown_as_its_escape(char):
    assert visible(f"pay{char}ee") == f"pay{ascii(char)[1:-1]}ee"


def test_each_filter_is_named_by_its_flag():
    chosen = Filter(deny_codes=["A"], policies=["p"], fields=[("k", "v")], rested_on=["r"])
    assert filters_in(chosen) == [
        ("--deny-code", "A"),
        ("--policy", "p"),
        ("--field", "k=v"),
        ("--rested-on", "r"),
    ]


@pytest.mark.parametrize("gap", [timedelta(), timedelta(seconds=1), timedelta(hours=7), timedelta(days=30)])
def test_the_chart_keeps_every_decision_and_one_denial_stays_visible(gap):
    drawn, start = chart.Chart(), datetime(2026, 1, 1, tzinfo=UTC)
    for number in range(1000):
        drawn.add(start + number * gap, "permit" if number else "deny")
    bars, totals = drawn.bars(), Counter()
    for bar in bars:
        totals[bar.outcome] += bar.number
    assert (totals, bars[0].height >= chart.MIN_HEIGHT) == ({"permit": 999, "deny": 1}, True)
    assert len({bar.x for bar in bars}) <= chart.MAX_BARS
    assert all(0 <= bar.x <= 100 - bar.width for bar in bars)
