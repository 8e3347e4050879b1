"""Tests that no page looks current when the kernel is hung or stopped, or its replies are lost."""

import pytest
from playwright.sync_api import expect

from appliance.client import Role
from appliance.service import health
from tests.support.console import (
    PHONE,
    TIMEOUT_SECONDS,
    delaying_replies,
    dropping_requests,
    hung,
    look,
    new_user,
    skip,
    stopped,
    visiting,
)
from tests.support.faults import patched
from tests.support.waiting import wait_for

GREEN = """() => {
    const probe = document.body.appendChild(document.createElement("b"));
    probe.className = "ok";
    const green = getComputedStyle(probe).color;
    probe.remove();
    return [...document.querySelectorAll("#page *")]
        .filter((each) => each.checkVisibility() && getComputedStyle(each).color === green).length;
}"""


def verdict(page):
    return page.locator("h2.figure:visible")


def warning(page):
    return page.locator("#stale")


def test_status_is_not_green_while_the_kernel_is_hung(browser, rig):
    with visiting(browser, rig, "operator", at="#status") as page:
        expect(verdict(page)).to_have_text("Serving")
        expect(page.get_by_text("This is the root key")).to_be_visible()
        for name, words in ("HSM", "OK"), ("Transparency service", "OK"), ("Real hardware", "SIMULATED"):
            expect(page.locator("li", has=page.get_by_text(name, exact=True))).to_contain_text(words)
        look(page, "status")
        operator = rig.operator
        with hung(rig), patched(health, "WRITER_SECONDS", 0.5):
            wait_for(lambda: not operator.get_status().serving)
            skip(page)
            expect(verdict(page)).to_have_text("Not serving")
            expect(page.get_by_text("Failed: Reads and decisions.")).to_be_visible()
        skip(page)
        expect(verdict(page)).to_have_text("Serving")


def test_status_is_not_green_while_the_kernel_is_stopped_and_recovers_with_it(browser, rig):
    with visiting(browser, rig, new_user(rig, Role.OPERATOR), PHONE, color_scheme="dark") as page:
        expect(verdict(page)).to_have_text("Serving")
        assert page.evaluate(GREEN) > 0
        look(page, "status-dark-phone")
        with stopped(rig):
            skip(page)
            expect(warning(page)).to_contain_text("The kernel is unreachable")
            expect(verdict(page)).to_have_text("Not known")
            assert page.evaluate(GREEN) == 0
            look(page, "status-stopped-phone")
        skip(page)
        expect(verdict(page)).to_contain_text("Serving")
        expect(warning(page)).to_be_empty()


def test_a_page_whose_poll_hangs_is_marked_before_the_timeout_and_polls_again_after_it(browser, rig):
    with visiting(browser, rig, new_user(rig, Role.OPERATOR)) as page:
        expect(verdict(page)).to_contain_text("Serving")
        with delaying_replies(page, "GetStatus", times=1) as calls:
            skip(page)
            calls.wait()
            skip(page, TIMEOUT_SECONDS - 2)
            expect(page.locator("#updated")).to_contain_text("Out of date since")
            assert page.evaluate(GREEN) == 0
            skip(page, 2)
            expect(warning(page)).to_contain_text("did not answer within 10 s")
            skip(page)
            expect(page.locator("#updated")).to_contain_text("Updated")
            expect(verdict(page)).to_contain_text("Serving")


def test_every_page_says_when_it_cannot_refresh_and_none_then_claims_to_be_empty(browser, rig):
    with visiting(browser, rig, new_user(rig, Role.HUMAN_PRINCIPAL, Role.OPERATOR), at="#key") as page:
        links = page.get_by_role("navigation").get_by_role("link").all()
        lists = []
        for link in links:
            link.click()
            expect(link).to_have_attribute("aria-current", "page")
            expect(page.locator("#updated")).to_contain_text("Updated")
            with dropping_requests(page):
                skip(page)
                expect(warning(page)).to_contain_text("This page is out of date")
                assert page.evaluate(GREEN) == 0
                expect(links[0]).to_have_text("Waiting for you ?")
                lists += page.locator(".empty:visible").all_inner_texts()
        assert len(lists) >= 2
        assert all(text.startswith("Not known") for text in lists)


@pytest.mark.parametrize("fault", [dropping_requests, delaying_replies])
def test_a_page_that_cannot_load_shows_nothing_of_the_last_one_and_tries_again(browser, rig, fault):
    with visiting(browser, rig, new_user(rig, Role.OPERATOR), at="#key") as page:
        with fault(page, "GetStatus") as calls:
            page.get_by_role("link", name="Status").click()
            calls.wait()
            expect(page.get_by_text("Fingerprint")).to_have_count(0)
            if fault is delaying_replies:
                skip(page, TIMEOUT_SECONDS)
            expect(page.get_by_text("This page could not be loaded.")).to_be_visible()
        skip(page)
        expect(verdict(page)).to_contain_text("Serving")
