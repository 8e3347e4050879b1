"""Tests what all pages share: addresses, results, lists that update in place, and how text is shown."""

import pytest
from playwright.sync_api import expect

from appliance.client import Role
from attestation.audit.report.text import visible
from tests.support.browser import HOSTILE
from tests.support.console import PHONE, import_key, new_user, skip, visiting

ORDINARY = [
    "\u0645\u06cc\u200c\u062e\u0648\u0627\u0647\u0645",  # Persian, with a zero-width non-joiner.
    "\u06f1\u06f0\u200c\u0647\u0627",  # The same after Persian digits.
    "\U0001f469\U0001f3fd\u200d\U0001f4bb",  # An emoji with a skin tone and a joiner.
    "\u2764\ufe0f\u200d\U0001f525 1\ufe0f\u20e3 \U0001f1ee\U0001f1f7",  # Variation selectors, and a flag.
    "\U0001f3f4\U000e0067\U000e0062\U000e0073\U000e0063\U000e0074\U000e007f",  # A regional flag.
    "two\nlines",
    HOSTILE,
]
# Each text, and how the console shows it. The audit report marks these too.
CONTROLS = {
    "pay \u202e001": r"pay \u{202e}001",
    "\u2067a\u2069\u200f": r"\u{2067}a\u{2069}\u{200f}",
    "pay\u200cpal 1\u200d0 a\u200bb": r"pay\u{200c}pal 1\u{200d}0 a\u{200b}b",
    "\U0001f3f4\U000e0068\U000e0069": "\U0001f3f4" + r"\u{e0068}\u{e0069}",
    "a\rb\u2028": r"a\u{d}b\u{2028}",
    "a\u3164\u115f\u034fb": r"a\u{3164}\u{115f}\u{34f}b",
    "a\ufe0f1\ufe0f\u2764\ufe0f\ufe0f": r"a\u{fe0f}1\u{fe0f}" + "\u2764\ufe0f" + r"\u{fe0f}",
    "\u06f1\u200c\u06f0": "\u06f1" + r"\u{200c}" + "\u06f0",
}
LIST = """() => {
    const list = dom.h("ul");
    const make = ([name, detail]) => dom.h("li", {}, dom.h("a", { href: `#key/${name}` }, name), " ", detail);
    window.show = (items, settle) => void dom.keyed(list, items, { key: ([name]) => name, make, settle });
    document.getElementById("page").replaceChildren(list);
}"""


@pytest.fixture(scope="module")
def page(browser, rig):
    with visiting(browser, rig, new_user(rig, Role.OPERATOR), PHONE) as page:
        page.evaluate("import('./dom.js').then((module) => { window.dom = module })")
        yield page


def open_page(page, fragment, title):
    page.evaluate("(fragment) => { location.hash = fragment }", fragment)
    expect(page.get_by_role("heading", level=1)).to_have_text(title)
    expect(page.locator("#updated")).to_contain_text("Updated")


def test_a_new_page_opens_at_its_top_with_the_focus_and_back_returns_to_the_same_place(page):
    open_page(page, "#status?q=a+b", "Status")
    page.evaluate("scrollTo(0, 900)")
    open_page(page, "#key", "Your key")
    expect(page.get_by_role("heading", level=1)).to_be_focused()
    assert page.evaluate("scrollY") == 0
    page.go_back()
    expect(page.get_by_role("heading", name="Components")).to_be_attached()
    assert page.evaluate("[scrollY, location.hash]") == [900, "#status?q=a+b"]


def test_a_refresh_keeps_the_selection_and_the_position(page, rig):
    open_page(page, "#status", "Status")
    entries = page.locator("dt:text-is('Log entries') + dd")
    before = entries.inner_text()
    page.get_by_text("Real hardware", exact=True).select_text()
    top = page.evaluate("scrollY")
    rig.booking()
    skip(page)
    expect(entries).not_to_have_text(before)
    assert page.evaluate("[scrollY, String(getSelection())]") == [top, "Real hardware"]


def test_a_result_stays_with_its_page_even_if_it_arrives_late(page):
    open_page(page, "#key/one", "Your key")
    page.evaluate("""() => {
        const late = dom.action(() => new Promise((_, reject) => { window.reject = reject }));
        dom.h("button", { click: late }).click();
        dom.notify("About one");
    }""")
    expect(page.get_by_role("status")).to_have_text("About one")
    open_page(page, "#key/two", "Your key")
    expect(page.get_by_role("status")).to_be_empty()
    page.evaluate("reject(new Error('One has failed'))")
    expect(page.get_by_role("status")).to_be_empty()
    page.go_back()
    expect(page.get_by_role("status")).to_have_text("One has failed")


def test_no_row_moves_while_the_reader_uses_the_list(page):
    open_page(page, "#key/list", "Your key")
    page.evaluate(LIST)
    rows = page.locator("#page li")
    page.evaluate("show([['a', 1], ['b', 1]])")
    page.keyboard.press("Tab")
    page.evaluate("show([['c', 1], ['b', 2]])")
    expect(rows).to_have_text(["a 1", "b 2", "c 1"])
    expect(page.locator("li.gone a")).to_be_focused()
    page.get_by_role("heading", level=1).focus()
    page.evaluate("show([['c', 1], ['b', 2]])")
    expect(rows).to_have_text(["c 1", "b 2"])
    rows.first.hover()
    page.evaluate("show([['b', 2], ['c', 1]])")
    expect(rows).to_have_text(["c 1", "b 2"])
    page.evaluate("show([['b', 2]], true)")
    expect(rows).to_have_text(["b 2"])


def test_ordinary_writing_is_shown_as_written_and_controls_are_marked(page):
    expected = {text: text for text in ORDINARY} | CONTROLS
    shown = page.evaluate("(texts) => texts.map((text) => dom.h('p', {}, text).textContent)", list(expected))
    assert shown == list(expected.values())
    # The report escapes a line break, which the console can show.
    assert [text for text in ORDINARY if visible(text) != text] == ["two\nlines"]
    assert [visible(text).count("\\") for text in CONTROLS] == [
        each.count("\\") for each in CONTROLS.values()
    ]


def test_a_name_in_a_right_to_left_script_does_not_reorder_its_neighbours(page):
    name, amount = page.evaluate("""() => {
        const line = dom.h("p", {}, "To ", "\\u05d0\\u05d1", " ", dom.h("span", {}, "100"));
        document.getElementById("page").replaceChildren(line);
        return [line.childNodes[1], line.lastChild].map((node) => {
            const range = new Range();
            range.selectNode(node);
            return range.getBoundingClientRect().left;
        });
    }""")
    assert name < amount


def test_a_link_survives_importing_a_key_and_one_for_another_role_says_so(browser, rig):
    with visiting(browser, rig, viewport=PHONE, at="#status/a%2Fb?q=1") as page:
        page.get_by_role("link", name="Your key").click()
        page.reload()
        page.get_by_label("Private key file").scroll_into_view_if_needed()
        page.evaluate("scrollTo(0, 200)")
        import_key(page, rig, new_user(rig, Role.OPERATOR))
        expect(page.get_by_role("heading", name="Components")).to_be_attached()
        assert page.evaluate("[scrollY, location.hash]") == [0, "#status/a%2Fb?q=1"]
        page.evaluate("location.hash = '#waiting/%E0%A4%A'")
        expect(page.get_by_text("does not have the role that this page needs")).to_be_visible()
