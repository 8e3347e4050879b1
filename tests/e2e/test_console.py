"""Tests the console in Chromium. If GEC_SCREENSHOTS is a folder, each test saves screenshots there."""

import json
import os
import secrets
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from appliance import examples
from appliance.client import Role, mandate_id
from appliance.gateway import arguments
from appliance.wire import governance_pb2
from attestation.encoding import key_formats, keys
from attestation.errors import Denied
from attestation.records.governance.proof import sign_proof
from tests.support.bank import SEND, Bank
from tests.support.browser import HOSTILE, QUIET, installed
from tests.support.faults import patched
from tests.support.outcomes import denied, held, status
from tests.support.rig import ACTIONS, CHECK, CONFIRM, REQUEST, grant, reasoning
from tests.support.tools import CENTS, ToolRig, with_gateway

PHONE, DESK = {"width": 360, "height": 740}, {"width": 1080, "height": 720}
expect.set_options(timeout=20_000)


@pytest.fixture(scope="module")
def rig(make_rig, shop, tmp_path_factory):
    with make_rig(with_gateway(shop)) as rig:
        yield rig
        # Decisions made in the browser must pass an audit like any others.
        rig.audit(tmp_path_factory.mktemp("console") / "audit")


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=installed("chromium"), args=QUIET)


@contextmanager
def visiting(browser, rig, party=None, viewport=DESK):
    with browser.new_context(ignore_https_errors=True, viewport=viewport, locale="en-GB") as context:
        page, faults = context.new_page(), []
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on("console", lambda said: "Content Security Policy" in said.text and faults.append(said.text))
        page.on("request", lambda request: request.url.startswith(rig.https) or faults.append(request.url))
        page.goto(rig.https)
        if party:
            page.get_by_label("Private key file").set_input_files(rig.folder.keys / f"{party}.pem")
            expect(page.locator("#who")).to_have_text(party)
        yield page
        assert faults == []


def look(page, name):
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    if folder := os.environ.get("GEC_SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)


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


def test_a_principal_revokes_a_mandate_on_a_phone_and_its_child_is_denied(browser, rig):
    target = rig.booking()
    rig.principal.bind_mandate(root := rig.mandate(target))
    session = rig.sub_agent.open_session(child := rig.agent.mandates.delegate(root, grant(ACTIONS)))
    session.transition(CHECK)
    with visiting(browser, rig, "principal", PHONE) as page:
        page.get_by_role("link", name="Objects").click()
        expect(page.get_by_role("link", name=target.so_id)).to_be_visible()
        look(page, "objects-phone")
        page.get_by_role("link", name=target.so_id).click()
        expect(page.get_by_role("img")).to_have_accessible_name(
            "The object is in FEASIBILITY_CHECK, which leads to "
            "AWAITING_CONFIRMATION, INQUIRY, EXPIRED, CANCELLED, BOOKING_SUSPENDED."
        )
        expect(page.locator(".tree .tree")).to_contain_text(mandate_id(child))
        page.get_by_text("Revoke agent").click()
        look(page, "object-phone")
        page.get_by_label("Reason").first.fill("The trip is off")
        page.get_by_role("button", name="Revoke permanently").first.click()
        expect(page.get_by_text("No agent has authority over this object.")).to_be_visible()
        with denied("MANDATE_REVOKED"):
            session.transition(REQUEST)
        page.get_by_role("link", name="frozen until a human decides").click()
        card = card_of(page, target)
        expect(card).to_contain_text("The trip is off")
        look(page, "waiting-phone")
        card.get_by_label("Decision").select_option("APPROVE")
        card.get_by_role("button", name="Sign and send").click()
        expect(card).to_have_count(0)
    assert not rig.current(target).hem_pending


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


def test_a_browser_asks_to_become_a_device_of_a_party_and_serves_until_its_key_is_removed(browser, rig):
    human = rig.newcomer()
    with visiting(browser, rig) as page:
        page.get_by_role("button", name="Make a key").click()
        page.get_by_text("I am already registered with another key").click()
        page.get_by_label("Your party id").fill(human.party_id)
        page.get_by_label("A name for this device").fill("Tablet")
        page.get_by_role("button", name="Sign a key request").click()
        request = page.locator("#key-request code").last.inner_text()
        fingerprint = page.locator("dt:text-is('Fingerprint') + dd").inner_text()
        human.keys.accept(request, fingerprint)
        page.reload()
        expect(page.locator("#who")).to_have_text(human.party_id)
        human.keys.remove(fingerprint, "The tablet is lost")
        page.reload()
        expect(page.get_by_text("was removed from its party").first).to_be_visible()


def test_a_key_that_is_made_in_the_browser_cannot_leave_it_and_serves_once_registered(browser, rig):
    with visiting(browser, rig) as page:
        page.get_by_label("Private key file").set_input_files(rig.folder.keys / "agent.pub.pem")
        expect(page.get_by_role("status")).to_contain_text("is not an unencrypted Ed25519 private key")
        look(page, "key")
        page.get_by_role("button", name="Make a key").click()
        expect(page.get_by_text("belongs to no registered party")).to_be_visible()
        public = key_formats.parse_public(page.locator("pre").inner_text(), "it")
        export = """new Promise((done) => indexedDB.open("soos-gec").onsuccess = (opened) =>
            opened.target.result.transaction("keys").objectStore("keys").get("own").onsuccess = (read) =>
            crypto.subtle.exportKey("pkcs8", read.target.result.privateKey)
            .then(done, (error) => done(error.message)))"""
        assert "not extractable" in page.evaluate(export)
        rig.operator.register_party("on-call", public, [Role.OPERATOR])
        page.reload()
        expect(page.get_by_role("heading", name="Serving")).to_be_visible()
        for name, words in (
            ("HSM", "ok"),
            ("Transparency service", "entries behind"),
            ("real hardware", "SIMULATED"),
        ):
            expect(page.locator("li", has=page.get_by_text(name, exact=True))).to_contain_text(words)
        look(page, "status")
        rig.operator.revoke_party("on-call", "The laptop is lost")
        expect(page.get_by_role("status")).to_contain_text("has revoked the key")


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


def test_a_proof_serves_in_only_the_encoding_that_it_signed(rig):
    so_id, method = rig.booking().so_id, "/soos.gec.v1.GovernanceService/GetObject"
    request, text = governance_pb2.GetObjectRequest(so_id=so_id), json.dumps({"so_id": so_id}).encode()

    def proof(body):
        return sign_proof(rig.key("principal"), rig.kernel_id, method, body, secrets.token_hex(16), rig.now())

    def post(body):
        return rig.http.post(f"/v1/calls{method}", content=body, headers={"gec-proof": proof(body)})

    assert post(text).json()["object"]["current_state"] == "INQUIRY"
    for body in (
        request.SerializeToString(),
        b" " + text,
        b'{"so_id": 1}',
        b'{"other": 1}',
        b"{" + b" " * 70_000,
    ):
        assert post(body).status_code == 400
    with status("INVALID_ARGUMENT"):
        rig.send(request, proof(text), text)
