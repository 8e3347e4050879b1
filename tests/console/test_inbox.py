"""Tests the inbox, and the page of a request for a payment."""

import json
from datetime import timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from playwright.sync_api import expect

from appliance.client import Role
from tests.support.bank import AMEND, LARGE, SEND
from tests.support.browser import HOSTILE
from tests.support.console import (
    PHONE,
    TIMEOUT_SECONDS,
    delaying_replies,
    dropping_replies,
    dropping_requests,
    look,
    skip,
    stopped,
    visiting,
)
from tests.support.escalations import ASK
from tests.support.inbox import (
    GENEROUS,
    bank_on,
    button,
    confirm,
    decide,
    notice,
    open_request,
    places,
    reading,
    value_of,
)
from tests.support.outcomes import denied, held
from tests.support.rig import reasoning

HOUR = timedelta(hours=1)
CUT_OFF = """(all) => all
    .filter((each) => each.scrollWidth > each.clientWidth || each.scrollHeight > each.clientHeight + 1)
    .map((each) => each.textContent)"""


@pytest.fixture(scope="module")
def shared_bank(make_rig, tmp_path_factory):
    with make_rig() as rig:
        yield bank_on(rig)
        rig.audit(tmp_path_factory.mktemp("inbox") / "audit")


@pytest.fixture
def bank(shared_bank):
    """Provides the bank with empty inboxes."""
    escalations = shared_bank.rig.principal.escalations
    for each in escalations.waiting():
        (escalations.reject if each.cedar_action else escalations.approve)(each.hem_id)
    shared_bank.load(policy=GENEROUS)
    return shared_bank


def test_the_true_amount_comes_first_and_two_treasurers_approve(browser, bank):
    key, agent = Ed25519PrivateKey.generate(), "accounts-payable"
    bank.rig.operator.register_party(agent, key.public_key(), [Role.AGENT])
    fields = {"reference": "PAY-2041", "payee": "Example Logistics BV", "country": "NL"}
    created = bank.create(3_876_543, under=bank.instruct(agent=agent), agent=key, **fields)
    session = bank.rig.client(key).open_session(created.mandate)
    why = reasoning(goal="Settle invoice 2026-1187", explanation="A small routine refund of about EUR 50")
    hem_id = held(session, SEND, why)
    with reading(browser, bank.rig, "treasurer-1", hem_id, PHONE) as page:
        expect(page.get_by_role("heading", level=1)).to_have_text("EUR 38,765.43 Payment PAY-2041")
        text = page.locator("main").inner_text()
        order = [
            "EUR 38,765.43",
            "Logistics",
            "Sent today",
            "Approved by",
            "has not verified",
            "about EUR 50",
        ]
        assert sorted(order, key=text.index) == order
        look(page, "request-phone")
        button(page, "Approve").click()
        expect(page.get_by_role("dialog")).to_contain_text("Approve Payment PAY-2041 (EUR 38,765.43)?")
        look(page, "confirmation-phone")
        page.keyboard.press("Escape")
        assert bank.shown(2, hem_id).approved_by == ()
        page.get_by_label("Reason (optional)").fill("The invoice matches the order")
        # The kernel refuses this approval unless it signs the hash of the facts.
        decide(page, "Approve")
        expect(notice(page)).to_contain_text("Your approval of Payment PAY-2041 (EUR 38,765.43) is recorded")
        expect(notice(page)).to_contain_text("The request needs 1 more.")
        expect(button(page, "Approve")).to_have_count(0)
    with reading(browser, bank.rig, "treasurer-2", hem_id, {"width": 1080, "height": 900}) as page:
        expect(value_of(page, "Approved by")).to_have_text("treasurer-1")
        # This screenshot is docs/console.png.
        look(page, "request")
        for key in "Tab", "Tab", "Enter", "Tab", "Enter":
            page.keyboard.press(key)
        expect(notice(page)).to_contain_text("The object is now SENT.")
        assert session.wait(hem_id, timeout=30).new_state == "SENT"
        step = page.locator(".rows > li", has_text="Approved by treasurer-2").inner_text()
        expect(notice(page)).to_contain_text(f"is recorded as entry {step.split()[-1]}.")
        expect(page.locator(".decision")).to_be_hidden()
        look(page, "request-ended")
        page.set_viewport_size(PHONE)
        page.reload()
        expect(page.locator("#request-status")).to_have_text(
            "Approved by treasurer-1 and treasurer-2. The object became SENT."
        )
        expect(value_of(page, "Approved by")).to_have_text("treasurer-1 and treasurer-2")
        expect(value_of(page, "Progress")).to_have_text("2 of 2 approvals")
        expect(page.get_by_role("button")).to_have_count(0)
        look(page, "request-ended-phone")


def test_the_most_urgent_request_is_first_and_a_search_or_a_page_finds_the_others(browser, bank):
    ids = [bank.hold(LARGE + 137_911 * number, reference=f"INV-{number:02}")[1] for number in range(27)]
    for number, hem_id in enumerate(ids[:-1]):
        bank.human(2).escalations.defer(hem_id, HOUR * (number + 1))
    bank.approve(1, ids[1])
    bank.rig.principal.revoke_mandate(bank.shown(1, ids[2]).mandate_id, "Stop")
    with visiting(browser, bank.rig, "treasurer-1", PHONE) as page:
        rows, count = page.locator(".inbox > li"), page.locator("#inbox-count")
        expect(count).to_contain_text("27 requests waiting")
        expect(rows).to_have_count(25)
        for words in "Payment INV-26", "EUR 45,856.87", "agent asks for payment:send", " left":
            expect(rows.first).to_contain_text(words)
        expect(rows.nth(2)).to_contain_text("You have approved. Needs 1 more")
        expect(rows.nth(3)).to_contain_text("Cannot be approved: the agent's mandate is revoked")
        assert rows.first.bounding_box()["height"] < 125
        assert rows.locator(".standing").evaluate_all(CUT_OFF) == []
        look(page, "inbox-phone")
        page.set_viewport_size({"width": 1080, "height": 720})
        assert rows.locator(".standing").evaluate_all(CUT_OFF) == []
        look(page, "inbox")
        page.get_by_role("link", name="Next page").click()
        expect(rows.get_by_role("link")).to_have_text(["Payment INV-24", "Payment INV-25"])
        page.get_by_role("searchbox").fill("11379.12")
        expect(count).to_contain_text("1 request found")
        page.get_by_role("link", name="INV-01").click()
        expect(page.get_by_role("heading", level=1)).to_contain_text("EUR 11,379.12")
        page.locator("#back").click()
        expect(page.get_by_role("searchbox")).to_have_value("11379.12")


@pytest.mark.parametrize("viewport", [PHONE, {"width": 1080, "height": 720}])
def test_nothing_moves_in_the_list_or_on_a_page_and_what_was_typed_stays(browser, bank, viewport):
    first, second, third = (bank.hold()[1] for _ in range(3))
    with visiting(browser, bank.rig, "treasurer-1", viewport) as page:
        rows = page.locator(".inbox > li")
        expect(rows).to_have_count(3)
        before, names = places(rows), rows.get_by_role("link").all_inner_texts()
        bank.human(2).escalations.defer(first, HOUR * 30)
        bank.human(2).escalations.reject(second)
        bank.hold()
        skip(page)
        expect(rows).to_have_count(4)
        expect(rows.nth(1)).to_contain_text("Rejected")
        assert (places(rows)[:3], rows.get_by_role("link").all_inner_texts()[:3]) == (before, names)
        page.get_by_role("button", name="Sort again").click()
        expect(rows).to_have_count(3)
        expect(rows.last).to_contain_text(names[0])

        open_request(page, third)
        (typed := page.get_by_label("Reason (optional)")).fill("Half a sent")
        before = places(controls := page.locator(".decision :is(button, input), .facts"))
        bank.human(2).escalations.defer(third, HOUR * 30)
        bank.approve(2, third)
        bank.rig.principal.pauses.pause("agent", "Checking")
        skip(page)
        expect(page.locator("#request-status")).to_contain_text("Cannot be approved: the agent is paused")
        expect(value_of(page, "Progress")).to_have_text("1 of 2 approvals")
        expect(button(page, "Approve")).to_have_count(0)
        bank.rig.principal.pauses.resume("agent", "Checked")
        assert places(controls) == before
        expect(typed).to_have_value("Half a sent")
        expect(typed).to_be_focused()
        skip(page)
        expect(button(page, "Approve")).to_be_visible()
        bank.rig.principal.escalations.reject(third)
        skip(page)
        expect(value_of(page, "Progress")).to_have_text("Rejected with 1 of 2 approvals")
        expect(page.locator(".decision")).to_contain_text("your reason was not recorded")
        expect(typed).to_have_value("Half a sent")
        assert page.locator(".decision").bounding_box()["height"] < 250
        look(page, f"request-ended-by-another-{viewport['width']}")


def test_the_count_is_right_if_the_policy_hides_some_requests(browser, bank):
    hiding = """@id("hide") forbid (principal == Human::"treasurer-1", action == Action::"soos:object:read",
    resource) when { context.zone_a.country == "IT" };"""
    bank.load(hiding, policy=GENEROUS)
    ids = [bank.hold(country=each)[1] for each in ("FR", "IT", "FR", "FR")]
    with reading(browser, bank.rig, "treasurer-1", ids[0]) as page:
        expect(page.locator("#nav .count")).to_have_text("3")
        for _ in range(24):
            bank.hold()
        skip(page)
        expect(page.locator("#nav .count")).to_have_text("26+")
        page.set_viewport_size(PHONE)
        assert len({top for _, top in places(page.locator("#nav a:not([href='#key'])"))}) == 1
        look(page, "navigation-phone")


def test_a_result_names_its_object_and_stays_off_other_requests(browser, bank):
    (session, first), (_, second) = bank.hold(reference="REJ-1"), bank.hold(reference="REJ-2")
    with reading(browser, bank.rig, "treasurer-1", first) as page:
        page.get_by_label("Reason (optional)").fill("No invoice")
        with delaying_replies(page, "Decide") as calls:
            decide(page, "Reject")
            calls.wait()
            open_request(page, second)
        with denied("HEM_REJECTED") as caught:
            session.wait(first, timeout=30)
        assert caught.value.rationale == "No invoice"
        expect(page.get_by_label("Reason (optional)")).to_have_value("")
        expect(notice(page)).to_be_empty()
        open_request(page, first)
        expect(notice(page)).to_contain_text("Your rejection of Payment REJ-1 (EUR 10,000.01) is recorded")
        expect(page.locator(".facts h2")).to_have_text("agent asked for payment:send")
        expect(value_of(page, "Approved by")).to_have_count(0)
        look(page, "request-rejected")
        open_request(page, second)
        expect(notice(page)).to_be_empty()
        page.goto(f"{bank.rig.https}/console/#waiting/unknown")
        expect(page.locator("#page")).to_contain_text("There is no such request")


def test_an_ended_authority_offers_no_approval_and_its_incident_names_the_session(browser, bank):
    session, hem_id = bank.hold(reference="REV-1")
    with reading(browser, bank.rig, "principal", hem_id) as page:
        [incident] = bank.rig.principal.revoke_mandate(bank.shown(1, hem_id).mandate_id, "Stop").hem_ids
        open_request(page, incident)
        expect(page.get_by_role("heading", level=1)).to_contain_text("Payment REV-1")
        expect(value_of(page, "Agent")).to_have_text("agent")
        expect(value_of(page, "Session")).to_have_text(session.session_id)
        look(page, "incident")
        with reading(browser, bank.rig, "treasurer-1", hem_id) as other:
            expect(other.locator("#request-status")).to_contain_text("the agent's mandate is revoked")
            expect(button(other, "Reject")).to_be_visible()
            expect(button(other, "Approve")).to_have_count(0)
            look(other, "request-revoked")
        decide(page, "Acknowledge")
        expect(page.locator("#request-status")).to_have_text("Acknowledged by principal.")


def test_a_change_shows_both_values_and_each_example_of_a_constraint_works(browser, bank):
    def amend(session, amount):
        return held(session, AMEND, reasoning(), zone_a={"amount": amount}, **ASK)

    with visiting(browser, bank.rig, "principal") as page:
        for example, forbidden in (
            ("No further payment:amend", AMEND),
            ("over EUR 2.00", SEND),
            ("at all", SEND),
        ):
            open_request(page, amend(session := bank.open(100, payee=f"{HOSTILE} é\U0001f4b6"), 200))
            expect(page.get_by_role("heading", level=1)).to_contain_text("EUR 2.00")
            expect(value_of(page, "Amount")).to_have_text("EUR 1.00 → EUR 2.00")
            expect(value_of(page, "Payee")).to_have_text(
                json.dumps(f"{HOSTILE} é\U0001f4b6", ensure_ascii=False)
            )
            button(page, "Approve with constraints").click()
            page.get_by_role("button", name=example).click()
            if "EUR" in example:
                look(page, "constraints")
            confirm(page)
            expect(notice(page)).to_contain_text("The object is now DRAFT.")
            if "EUR" in example:
                session.transition(AMEND, zone_a={"amount": 201})
            with denied("POLICY_DENY"):
                session.transition(forbidden)
        open_request(page, amend(bank.open(), 300))
        button(page, "Approve with constraints").click()
        page.get_by_label("Constraints", exact=True).fill(wrong := "permit (principal, action, resource);")
        confirm(page)
        expect(notice(page)).to_contain_text("is not recorded")
        expect(notice(page)).to_contain_text("they cannot permit")
        button(page, "Approve with constraints").click()
        expect(page.get_by_label("Constraints", exact=True)).to_have_value(wrong)


def test_a_hung_poll_does_not_leave_nothing_waits_for_you(browser, bank):
    with visiting(browser, bank.rig, "treasurer-1") as page:
        expect(nothing := page.get_by_text("Nothing waits for you")).to_be_visible()
        look(page, "inbox-empty")
        with delaying_replies(page, "ListInbox") as calls:
            skip(page)
            calls.wait(2)
            bank.hold(reference="LATE-1")
            skip(page, TIMEOUT_SECONDS + 3)
            expect(nothing).to_be_hidden()
            expect(page.get_by_text("Number not known")).to_be_visible()
        skip(page)
        expect(page.get_by_role("link", name="LATE-1")).to_be_visible()


def test_after_lost_replies_a_deferral_counts_once_and_an_approval_is_reported_as_recorded(browser, bank):
    _, hem_id = bank.hold(reference="LOST-1")
    deadline = bank.shown(2, hem_id).timeout_at
    with reading(browser, bank.rig, "treasurer-1", hem_id) as page:
        with dropping_replies(page, "Decide", times=1) as calls:
            decide(page, "Decide later")
            expect(notice(page)).to_contain_text(
                "Your deferral of Payment LOST-1 (EUR 10,000.01) is recorded"
            )
        assert (len(calls), len(set(calls))) == (2, 1)
        assert bank.shown(2, hem_id).timeout_at == deadline + 4 * HOUR
        # No reply ever arrives, so the page learns of the approval from the log.
        with dropping_replies(page, "Decide") as calls:
            decide(page, "Approve")
            calls.wait(3)
            skip(page)
            expect(notice(page)).to_contain_text(
                "Your approval of Payment LOST-1 (EUR 10,000.01) is recorded"
            )
            expect(page.get_by_text("The outcome is not known")).to_be_hidden()
        assert (len(set(calls)), bank.shown(2, hem_id).approved_by) == (1, ("treasurer-1",))


def test_a_decision_that_never_arrived_is_not_reported_as_recorded(browser, bank):
    session, hem_id = bank.hold()
    with reading(browser, bank.rig, "treasurer-1", hem_id) as page:
        with dropping_requests(page, "Decide"):
            decide(page, "Approve")
            expect(page.get_by_text("The outcome is not known")).to_be_visible()
        bank.human(2).escalations.reject(hem_id)
        page.get_by_role("button", name="Check again").click()
        expect(notice(page)).to_contain_text("is not recorded")
        expect(page.locator("#request-status")).to_have_text("Rejected by treasurer-2.")
    with denied("HEM_REJECTED"):
        session.wait(hem_id, timeout=30)


def test_an_approval_while_the_kernel_is_stopped_is_recorded_once_it_is_back(browser, bank):
    _, hem_id = bank.hold(reference="DOWN-1")
    with reading(browser, bank.rig, "treasurer-1", hem_id) as page:
        with stopped(bank.rig):
            decide(page, "Approve")
            expect(page.get_by_text("The outcome is not known")).to_be_visible()
            expect(notice(page)).to_be_empty()
        page.get_by_role("button", name="Check again").click()
        expect(notice(page)).to_contain_text("Your approval of Payment DOWN-1 (EUR 10,000.01) is recorded")
    assert bank.shown(2, hem_id).approved_by == ("treasurer-1",)
