"""Tests the inbox and the page of a request."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest
from playwright.sync_api import expect

from appliance import examples
from appliance.gateway import arguments
from attestation.encoding import keys
from attestation.errors import Denied
from tests.support.bank import SEND, Bank
from tests.support.browser import HOSTILE
from tests.support.console import look, visiting
from tests.support.faults import patched
from tests.support.outcomes import denied, held
from tests.support.rig import CHECK, CONFIRM, REQUEST, reasoning
from tests.support.tools import CENTS, ToolRig


def card_of(page, target):
    return page.locator("article", has_text=target.so_id)


def test_a_principal_approves_by_keyboard_and_the_waiting_agent_proceeds(browser, rig):
    target, _, session = rig.engage()
    for action in CHECK, REQUEST:
        session.transition(action)
    why = reasoning(
        goal="Book the lake crossing for 1 June", explanation="The supplier has raised the price by 12%"
    )
    hem_id = held(session, CONFIRM, why, hem_urgency="REQUIRED")
    with visiting(browser, rig, "principal") as page, ThreadPoolExecutor() as pool:
        waiting = pool.submit(session.wait, hem_id, timeout=60)
        card = card_of(page, target)
        for words in (
            "raised the price by 12%",
            "FEASIBILITY_CHECK -> AWAITING_CONFIRMATION",
        ):
            expect(card).to_contain_text(words)
        expect(card).to_contain_text("AWAITING_CONFIRMATION → CONFIRMED")
        look(page, "waiting")
        assert not waiting.done()
        for key in "Tab", "Tab", "ArrowDown", "Tab", *"Fine", "Enter":
            page.keyboard.press(key)
        expect(page.get_by_role("status")).to_have_text("Approved. The object is now CONFIRMED.")
        assert waiting.result().new_state == "CONFIRMED"
        expect(card).to_have_count(0)


def test_markup_in_an_intent_stays_text_and_the_policy_would_stop_it_anyway(browser, rig):
    target, _, session = rig.engage(rig.booking(supplier_id=HOSTILE))
    with visiting(browser, rig, "principal") as page:
        expect(page.get_by_role("heading", name="Waiting for you")).to_be_visible()
        hem_id = held(
            session, CHECK, reasoning(goal=HOSTILE, explanation="pay \u202e001"), hem_urgency="REQUIRED"
        )
        card = card_of(page, target)
        expect(card.locator("dd q")).to_contain_text([HOSTILE, "pay \\u{202e}001"])
        expect(card.locator("ol")).to_contain_text(HOSTILE)
        expect(card).to_contain_text("INQUIRY → FEASIBILITY_CHECK")
        card.get_by_label("Decision").select_option("APPROVE_WITH_CONSTRAINTS")
        card.get_by_label("Cedar").fill("permit (principal, action, resource);")
        card.get_by_role("button", name="Sign and send").click()
        expect(page.get_by_role("status")).to_contain_text("they cannot permit")
        card.get_by_label("Decision").select_option("REDIRECT")
        card.get_by_label("The state").select_option("CANCELLED")
        card.get_by_role("button", name="Sign and send").click()
        with pytest.raises(Denied, match="HEM_REDIRECTED"):
            session.wait(hem_id, timeout=30)
        page.goto(f"{rig.https}/console/#objects/{target.so_id}")
        expect(page.locator("dd bdi", has_text="onerror")).to_have_text(HOSTILE)
        look(page, "object")
        assert page.locator("main script, main img").count() == 0
        assert "TrustedHTML" in page.evaluate(
            "try { document.body.innerHTML = '<b>' } catch (e) { e.message }"
        )


def test_a_held_tool_call_shows_what_it_would_spend_and_the_root_key_gets_the_status(browser, rig, shop):
    with closing(ToolRig(rig, shop)) as tools:
        agent = tools.hire()
        call_id = agent.held(600, edit={"id": 2**63 + 1, "new": f'{HOSTILE} \\",{{'}).call_id
        with visiting(browser, rig, "principal") as page:
            card = card_of(page, agent.target)
            for words in "call the tool pay", f"600 {CENTS}", "compensable":
                expect(card).to_contain_text(words)
            expect(card.locator(".request dt:text-is('amount') + dd")).to_have_text("600")
            whole = {"amount": 600, "edit": {"id": 2**63 + 1, "new": f'{HOSTILE} \\",{{'}}
            assert json.loads(card.locator("pre.arguments").inner_text()) == whole
            look(page, "tool-call")
            card.get_by_label("Decision").select_option("REJECT")
            card.get_by_role("button", name="Sign and send").click()
            assert agent.passports.call(call_id, wait=30).state == "REFUSED"
    with visiting(browser, rig, "operator") as page:
        expect(page.get_by_text("This is the root key")).to_be_visible()


def test_a_tool_call_is_approved_only_after_its_arguments_match_their_hash(browser, rig, shop):
    with closing(ToolRig(rig, shop)) as tools:
        call_id = (agent := tools.hire()).held(600, memo="real").call_id
        with ExitStack() as lying:
            lying.enter_context(patched(arguments, "canonical_form", lambda _: b'{"memo":"false"}'))
            with visiting(browser, rig, "principal") as page:
                card = card_of(page, agent.target)
                card.get_by_label("Decision").select_option("APPROVE")
                send = card.get_by_role("button", name="Sign and send")
                send.click()
                expect(page.get_by_role("status")).to_contain_text("do not match their hash")
                lying.close()
                send.click()
                expect(page.get_by_role("status")).to_contain_text("only just loaded")
                expect(card.locator("pre.arguments")).to_contain_text('"memo": "real"')
                assert agent.passports.call(call_id).state == "HELD"
                send.click()
                assert agent.passports.call(call_id, wait=30).state == "APPROVED"


def test_a_treasurer_sees_the_facts_first_signs_them_and_can_reject(browser, own_rig, tmp_path):
    bank, payee = Bank(own_rig, treasurers=2), f"{HOSTILE} é\U0001f4b6"
    labels = {"amount": "<b>Amount</b>", "payee": "Payee"}
    display = {"reference": "reference", "money": {"amount": "EUR"}, "labels": labels}
    bank.load(display={examples.PAYMENT_TYPE_ID: display})
    session = bank.open(3_876_543, payee=payee)
    hem_id = held(session, SEND, reasoning(explanation="Routine 50 EUR refund"))
    other, other_id = bank.hold()
    (own_rig.folder.keys / "treasurer-1.pem").write_text(keys.private_pem(bank.keys["treasurer-1"]))
    with visiting(browser, own_rig, "treasurer-1") as page:
        card = page.locator("article", has_text="PAY-0001")
        expect(card.locator("dt")).to_contain_text(["<b>Amount</b>", "Payee", "Sent today", "Reason"])
        expect(card.locator("dd")).to_contain_text(
            ["EUR 38,765.43", json.dumps(payee, ensure_ascii=False), "Routine 50 EUR", "0 of 2 approvals"]
        )
        assert card.locator("b, script, img").count() == 0
        # The kernel refuses this approval unless it signs the hash of the facts.
        card.get_by_label("Decision").select_option("APPROVE")
        card.get_by_role("button", name="Sign and send").click()
        expect(page.get_by_role("status")).to_contain_text("The request needs 1 more.")
        expect(card.locator("dd")).to_contain_text(["1 of 2 approvals", "treasury", "treasurer-1"])
        expect(card.locator("option[value=APPROVE]")).to_have_count(0)
        expect(page.locator("article")).to_contain_text(["PAY-0001", "PAY-0002"])
        look(page, "payment")
        assert bank.approve(2, hem_id).new_state == "SENT"

        card = page.locator("article", has_text="PAY-0002")
        card.get_by_label("Decision").select_option("REJECT")
        card.get_by_label("Rationale").fill("No invoice")
        bank.approve(2, other_id)
        expect(card.locator("dd")).to_contain_text(["1 of 2 approvals", "treasurer-2"])
        card.get_by_role("button", name="Sign and send").click()
        with denied("HEM_REJECTED") as caught:
            other.wait(other_id, timeout=30)
        assert caught.value.rationale == "No invoice"
    own_rig.audit(tmp_path / "audit")


def test_a_payment_by_a_tool_is_approved_and_its_unknown_outcome_is_answered(browser, wired_bank):
    bank, rig = wired_bank, wired_bank.rig
    large, _ = bank.held(memo="Invoice 17")
    (arrived, _), (lost, _) = bank.uncertain(12_345), bank.uncertain()
    with visiting(browser, rig, "principal") as page:
        card = card_of(page, large)
        for words in "the tool send, which performs payment:send", "EUR 10,000.01", "DRAFT → SENT":
            expect(card).to_contain_text(words)
        expect(card.locator("pre.arguments")).to_contain_text('"memo": "Invoice 17"')
        card = card_of(page, arrived)
        for words in "Did payment:send happen?", "EUR 123.45", "Approve if it did":
            expect(card).to_contain_text(words)
        expect(card).not_to_contain_text("acknowledge")
        card.get_by_label("Decision").select_option(label="Approve: it happened")
        look(page, "tool-transition")
        card.get_by_role("button", name="Sign and send").click()
        expect(page.get_by_role("status")).to_contain_text("The object is now SENT.")
        card = card_of(page, lost)
        card.get_by_label("Decision").select_option(label="Reject: it did not happen")
        card.get_by_role("button", name="Sign and send").click()
        expect(card).to_have_count(0)
        bank.send(sent := bank.approved()[0])
        page.get_by_role("link", name="Objects").click()
        page.get_by_role("link", name=sent.so_id).click()
        permit = page.get_by_role("listitem").filter(has_text="Permitted: payment:send (tool send)")
        for words in "Amount: EUR 10,000.01", "Approved by treasurer-1, treasurer-2", "agent · ":
            expect(permit).to_contain_text(words)
        look(page, "timeline")
    assert (bank.state(arrived), bank.state(lost), bank.read(lost).hem_pending) == ("SENT", "DRAFT", False)
