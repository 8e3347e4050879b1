"""Sets up payments for the console's tests, and uses the inbox and the page of a request."""

from contextlib import contextmanager

from playwright.sync_api import expect

from attestation.encoding import keys
from tests.support.bank import POLICY, Bank
from tests.support.console import DESK, visiting

# The tests share a kernel, and together approve more than the example's daily limit.
GENEROUS = POLICY.replace("> 5000000", "> 5000000000")


def bank_on(rig):
    """Returns a bank whose treasurers can import their keys."""
    bank = Bank(rig, treasurers=2)
    bank.load(policy=GENEROUS)
    for name, key in bank.keys.items():
        (rig.folder.keys / f"{name}.pem").write_text(keys.private_pem(key))
    return bank


@contextmanager
def reading(browser, rig, party, hem_id, viewport=DESK):
    """Follows the link to a request."""
    with visiting(browser, rig, party, viewport, at=f"#waiting/{hem_id}") as page:
        expect(page.locator("#request-status")).to_be_visible()
        yield page


def open_request(page, hem_id):
    page.evaluate("(id) => { location.hash = `#waiting/${id}` }", hem_id)
    expect(page.locator("code", has_text=hem_id)).to_be_visible()


def button(page, name):
    return page.locator(".decision").get_by_role("button", name=name, exact=True)


def confirm(page):
    page.get_by_role("dialog").locator(".actions button").last.click()


def decide(page, name):
    button(page, name).click()
    confirm(page)


def notice(page):
    return page.locator("#notice")


def value_of(page, label):
    return page.locator(f"dt:text-is('{label}') + dd")


def places(locator):
    """Returns the position of each element in the document."""
    return locator.evaluate_all(
        "(all) => all.map((each) => each.getBoundingClientRect()).map(({ x, y }) => [x, y + scrollY])"
    )
