"""Tests the pages of agents and standing instructions, on a kernel of their own with the payments example."""

from datetime import timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from playwright.sync_api import expect

from appliance.client import Role
from attestation.encoding import keys
from tests.support.bank import SEND, Bank
from tests.support.console import DESK, PHONE, dropping_replies, look, new_user, skip, visiting
from tests.support.outcomes import denied

REASON = "تکرار پرداخت <b>again</b>"


@pytest.fixture(scope="module")
def bank(make_rig, tmp_path_factory):
    with make_rig() as rig:
        yield Bank(rig, treasurers=2)
        rig.audit(tmp_path_factory.mktemp("agents") / "audit")


def look_at_both(page, name):
    for width, viewport in ("phone", PHONE), ("desk", DESK):
        page.set_viewport_size(viewport)
        look(page, f"{name}-{width}")


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def confirm(page, name, reason=None):
    dialog = page.get_by_role("dialog")
    if reason:
        dialog.get_by_label("Reason").fill(reason)
    press(dialog, name)


def test_an_instruction_given_in_the_browser_binds_the_agent_until_it_is_revoked(browser, bank, tmp_path):
    rig, user = bank.rig, new_user(bank.rig)
    with visiting(browser, rig, user, at="#instructions") as page:
        page.get_by_role("link", name="Give a standing instruction").click()
        page.get_by_label("Agent", exact=True).fill("nobody")
        page.get_by_label("Maximum number").fill("1,000")
        page.get_by_label("Last day").fill(str(rig.now().date() + timedelta(30)))
        page.get_by_label(SEND).check()
        page.get_by_role("group", name="Country").get_by_label("One of").fill("FR\nDE\n")
        page.get_by_role("group", name="Reference").get_by_label("Starts with").fill("PAY-")
        most = page.get_by_role("group", name="Amount in EUR").get_by_label("At most")
        for ambiguous in "4.350", "4350,10", "1e3", "9" * 16:
            most.fill(ambiguous)
            press(page, "Review")
            assert most.evaluate("box => box.validationMessage")
            assert not page.get_by_role("dialog").count()
        most.fill("4,350.1")
        press(page, "Review")
        confirm(page, "Sign and give")
        expect(page.locator("#notice")).to_contain_text("has no agent nobody")
        page.get_by_label("Agent", exact=True).fill("agent")
        press(page, "Review")
        for words in (
            f"agent may create up to 1,000 objects of the type Payment in the name of {user}.",
            "Amount must be at most EUR 4,350.10. Together they can reach EUR 4,350,100.00.",
            "Country must be “FR” or “DE”.",
            "It may not pass this authority to other agents.",
        ):
            expect(page.get_by_role("dialog")).to_contain_text(words)
        look_at_both(page, "instruction-review")
        confirm(page, "Cancel")
        look_at_both(page, "instruction-form")
        press(page, "Review")
        with dropping_replies(page, "GiveInstruction", times=1):
            confirm(page, "Sign and give")
            expect(page.locator("#notice")).to_contain_text("You gave the standing instruction to agent")
        [name] = [each.instruction_id for each in rig.client(user).instructions.list()]
        assert bank.pay(435_010, under=name).new_state == "SENT"
        for amount, changes in (435_011, {}), (1, {"country": "IT"}), (1, {"reference": "X-1"}):
            with denied("INSTRUCTION_EXCEEDED"):
                bank.create(amount, under=name, **changes)
        skip(page)
        expect(page.get_by_text("1 of 1,000 created")).to_be_visible()
        look_at_both(page, "instructions")
        page.get_by_role("button", name="Revoke").click()
        confirm(page, "Cancel")
        bank.create(under=name)
        page.get_by_role("button", name="Revoke").click()
        confirm(page, "Revoke permanently", "The project has ended")
        expect(page.locator(".instructions .badge")).to_have_text("Revoked")
    with denied("INSTRUCTION_INACTIVE"):
        bank.create(under=name)
    assert rig.audit(tmp_path / "audit").decisions_replayed >= 3


def test_a_principal_reinstates_a_suspended_instruction(browser, bank):
    bank.hire("treasurer-9")
    name = bank.instruct(by="treasurer-9")
    bank.replace_keys("treasurer-9")
    (bank.rig.folder.keys / "treasurer-9.pem").write_text(keys.private_pem(bank.keys["treasurer-9"]))
    with visiting(browser, bank.rig, "treasurer-9", at="#instructions") as page:
        expect(page.locator(".instructions .badge")).to_have_text("Suspended")
        page.get_by_role("button", name="Reinstate").click()
        expect(page.get_by_role("dialog")).to_contain_text("Amount has no limit")
        confirm(page, "Reinstate")
        expect(page.locator(".instructions .badge")).to_have_text("Active")
    assert bank.create(under=name).object.human_principal_id == "treasurer-9"


def test_an_agents_page_shows_its_work_and_reports_a_pause_whose_reply_was_lost(browser, bank):
    rig = bank.rig
    for _ in range(3):
        bank.pay(125_000)
    with denied("POLICY_DENY"):
        bank.pay(country="KP")
    bank.hold(1_100_000, reference="PAY-WAITS")
    bank.human(1).escalations.reject(bank.hold(1_200_000, reference="PAY-NO")[1])
    _, hem_id = bank.hold(2_000_000, reference="PAY-LARGE")
    bank.approve(1, hem_id), bank.approve(2, hem_id)
    with visiting(browser, rig, "principal", at="#agents") as page:
        page.get_by_role("link", name="agent", exact=True).click()
        decisions = page.locator("section", has_text="Recent decisions")
        expect(decisions.get_by_role("listitem").first).to_contain_text("PAY-LARGE · EUR 20,000.00")
        expect(decisions.get_by_role("listitem").first).to_contain_text("treasurer-1, treasurer-2")
        expect(decisions.get_by_role("listitem").first).to_contain_text("DRAFT → SENT")
        expect(decisions.get_by_role("listitem").nth(3)).to_contain_text(
            "PAY-NO · EUR 12,000.00payment:send · Rejected by treasurer-1"
        )
        expect(decisions.locator(".badge")).to_contain_text(["Was held", "Denied", "Was held", "Waiting"])
        expect(page.locator(".authority > li").first).to_contain_text("PAY-LARGELive")
        press(page, "Pause")
        size = rig.log.durable_size
        with dropping_replies(page, "Pause", times=1):
            confirm(page, "Pause", REASON)
            expect(page.locator("#notice")).to_contain_text(
                f"pause agent is recorded in the log as entry {size}."
            )
        expect(page.locator(".pauses")).to_contain_text("Paused by principal")
        expect(page.locator(".pauses q")).to_have_text(REASON)
        with denied("AGENT_PAUSED"):
            bank.create()
        look_at_both(page, "agent")
        press(decisions, "Older")
        expect(decisions.get_by_role("button", name="Newer")).to_be_visible()
        expect(decisions).not_to_contain_text("PAY-LARGE")
        rig.operator.pauses.pause("agent", "An incident is open")
        press(page, "Resume")
        confirm(page, "Resume", "Its prompt is fixed")
        expect(page.locator(".pauses")).not_to_contain_text("Paused by principal")
        expect(page.locator(".pauses")).to_contain_text("Only an operator can end this pause.")
        expect(page.locator(".agent-state .badge:visible")).to_have_text("Paused")
        rig.operator.pauses.resume("agent", "It is closed")
        skip(page)
        expect(page.locator(".agent-state .badge:visible")).to_have_text("Active")
        page.evaluate("location.hash = '#agents/nobody'")
        expect(page.get_by_text("There is no agent nobody")).to_be_visible()


def test_an_operator_pauses_every_agent_and_sees_no_objects(browser, bank):
    rig = bank.rig
    rig.operator.register_party("invoice-reader", Ed25519PrivateKey.generate().public_key(), [Role.AGENT])
    with visiting(browser, rig, new_user(rig, Role.OPERATOR), at="#agents") as page:
        press(page, "Pause every agent")
        confirm(page, "Pause", "An incident is open")
        expect(page.locator(".list .badge:visible")).to_have_text(["Paused"] * 3)
        with denied("KERNEL_PAUSED"):
            bank.create()
        look_at_both(page, "agents")
        press(page, "Resume every agent")
        confirm(page, "Resume", "It is closed")
        page.get_by_label("Search agents").fill("INVOICE")
        expect(page.locator(".list .badge:visible")).to_have_text(["Active"])
        page.get_by_role("link", name="invoice-reader").click()
        expect(page.get_by_text("An operator cannot read objects")).to_be_visible()
    assert bank.create()
