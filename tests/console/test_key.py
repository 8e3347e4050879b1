"""Tests the page on which a person makes, imports and registers a key."""

import time

from playwright.sync_api import expect

from appliance.client import Role
from attestation.encoding import key_formats
from tests.support.console import PHONE, import_key, look, new_user, skip, visiting

EXPORT = """new Promise((done) => indexedDB.open("soos-gec").onsuccess = (opened) =>
    opened.target.result.transaction("keys").objectStore("keys").get("own").onsuccess = (read) =>
    crypto.subtle.exportKey("pkcs8", read.target.result.privateKey)
    .then(done, (error) => done(error.message)))"""


def heading(page, name):
    return page.get_by_role("heading", name=name, exact=True)


def saved(page, what):
    with page.expect_download() as download:
        page.get_by_role("link", name=f"Save the {what}").click()
    return download.value.path().read_text()


def test_a_new_person_is_guided_to_a_registered_key_and_then_reaches_their_link(browser, rig):
    with visiting(browser, rig, viewport=PHONE, at="#status") as page:
        page.get_by_label("Private key file").set_input_files(rig.folder.keys / "agent.pub.pem")
        expect(page.get_by_role("status")).to_contain_text("agent.pub.pem is not an unencrypted Ed25519")
        look(page, "key-phone")
        page.get_by_role("button", name="Make a key").click()
        expect(heading(page, "Register your key")).to_be_visible()
        look(page, "key-steps-phone")
        assert "not extractable" in page.evaluate(EXPORT)
        public = key_formats.parse_public(saved(page, "public key"), "it")
        rig.operator.register_party("on-call", public, [Role.HUMAN_PRINCIPAL, Role.OPERATOR])
        skip(page)
        expect(heading(page, "Status")).to_be_visible()

        rig.operator.revoke_party("on-call", "The laptop is lost")
        skip(page)
        expect(heading(page, "Your access has been revoked")).to_be_visible()
        expect(page.get_by_role("navigation").get_by_role("link")).to_have_text(["Your key"])
        look(page, "key-revoked-phone")


def test_a_browser_asks_to_become_a_device_of_a_party_and_serves_until_its_key_is_removed(browser, rig):
    human = rig.newcomer()
    with visiting(browser, rig, at="#key") as page:
        page.get_by_role("button", name="Make a key").click()
        page.get_by_text("I am already registered with another key").click()
        page.get_by_label("Your party id").fill(human.party_id)
        page.get_by_label("A name for this device").fill("Tablet")
        page.get_by_role("button", name="Sign a key request").click()
        fingerprint = page.locator("dt:text-is('Fingerprint') + dd").inner_text()
        human.keys.accept(saved(page, "request"), fingerprint)
        skip(page)
        expect(page.locator("#who")).to_have_text(human.party_id)
        look(page, "key-registered")
        human.keys.remove(fingerprint, "The tablet is lost")
        skip(page)
        expect(heading(page, "This key no longer works")).to_be_visible()


def test_a_wrong_clock_is_explained_with_its_error_until_it_is_corrected(browser, rig):
    with visiting(browser, rig, user := new_user(rig), at="#key") as page:
        for seconds, words in (7_230, "2 h ahead of"), (-630, "10 min behind"):
            page.clock.set_system_time(time.time() + seconds)
            page.reload()
            expect(page.get_by_text(f"This device's clock is {words} the kernel's.")).to_be_visible()
        look(page, "key-clock")
        skip(page)
        expect(page.locator("#who")).to_have_text(user)


def test_a_browser_without_ed25519_is_told_so(browser, rig):
    with visiting(browser, rig) as page:
        expect(page.get_by_role("button", name="Make a key")).to_be_visible()
        page.add_init_script(
            "crypto.subtle.generateKey = () => Promise.reject(new DOMException('', 'NotSupportedError'))"
        )
        page.reload()
        expect(heading(page, "This browser cannot sign decisions")).to_be_visible()
        expect(page.get_by_role("button")).to_have_count(0)


def test_a_key_that_is_removed_in_one_tab_signs_in_no_other(browser, rig):
    sign = "key.sign({}, {}).then(() => 'signed', (error) => error.message)"
    with visiting(browser, rig, user := new_user(rig), at="#key") as page:
        other = page.context.new_page()
        other.goto(f"{rig.https}/console/#objects")
        expect(other.locator("#who")).to_have_text(user)
        # This stands for a form that the other tab opened before the removal.
        other.evaluate("import('./key.js').then(async ({ load }) => { window.key = await load() })")

        page.get_by_role("button", name="Remove this key").click()
        expect(page.get_by_role("button", name="Cancel")).to_be_focused()
        look(page, "dialog")
        page.keyboard.press("Enter")
        expect(page.get_by_role("button", name="Remove this key")).to_be_focused()
        assert other.evaluate(sign) == "signed"

        page.get_by_role("button", name="Remove this key").click()
        page.get_by_role("button", name="Remove the key").click()
        expect(other.get_by_role("button", name="Make a key")).to_be_visible()
        assert "Nothing was signed" in other.evaluate(sign)

        import_key(page, rig, "principal")
        expect(other.locator("#who")).to_have_text("principal")
        assert "Nothing was signed" in other.evaluate(sign)
