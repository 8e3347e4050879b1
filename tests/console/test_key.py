"""Tests the page on which a person makes, imports and registers a key."""

from playwright.sync_api import expect

from appliance.client import Role
from attestation.encoding import key_formats
from tests.support.console import look, visiting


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
        expect(page.get_by_text("has revoked the key")).to_be_visible()
