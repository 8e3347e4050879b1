"""
Drives the console in Chromium, checks its accessibility, and injects faults into its calls.

The fixtures `browser` and `rig` are in tests/console/conftest.py. If GEC_SCREENSHOTS is a folder, `look`
saves screenshots there.
"""

import os
import secrets
import time
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace
from playwright.sync_api import Error, expect

from appliance.client import Role
from attestation.encoding import keys

PHONE, DESK = {"width": 360, "height": 740}, {"width": 1080, "height": 720}
AXE = Path(__file__).parents[1] / "interop/mcp_software/node_modules/axe-core/axe.min.js"
VIOLATIONS = """async () => (await axe.run({ preload: false, resultTypes: ["violations"] })).violations
    .flatMap((rule) => rule.nodes.map((node) => `${rule.id}: ${node.html}: ${node.failureSummary}`))"""
# The console's interval between refreshes, and the timeout of its calls.
REFRESH_SECONDS, TIMEOUT_SECONDS = 4, 10


@contextmanager
def visiting(browser, rig, party=None, viewport=DESK, *, at="", origins=(), **options):
    """
    Opens the console at the fragment `at` in a new browser profile, and imports the party's key.

    The test fails on a script error, a breach of the content security policy, or a request to anything but
    the kernel and `origins`. `options` are those of Playwright's `new_context`.
    """
    with browser.new_context(
        ignore_https_errors=True, viewport=viewport, locale="en-GB", **options
    ) as context:
        faults, allowed = [], (rig.https, *origins)
        context.clock.install()
        context.on("weberror", lambda raised: faults.append(raised.error))
        context.on("dialog", lambda dialog: faults.append(dialog))
        context.on(
            "console", lambda said: "Content Security Policy" in said.text and faults.append(said.text)
        )
        context.on("request", lambda request: request.url.startswith(allowed) or faults.append(request.url))
        page = context.new_page()
        page.goto(f"{rig.https}/console/{at}")
        if party:
            import_key(page, rig, party)
        yield page
        assert faults == []


def import_key(page, rig, party):
    page.get_by_label("Private key file").set_input_files(rig.folder.keys / f"{party}.pem")
    expect(page.locator("#who")).to_have_text(party)


def new_user(rig, *roles):
    """Registers a party whose key `visiting` can import, and returns its id. Its inbox is empty."""
    party, key = f"user-{secrets.token_hex(3)}", Ed25519PrivateKey.generate()
    rig.operator.register_party(party, key.public_key(), roles or [Role.HUMAN_PRINCIPAL])
    (rig.folder.keys / f"{party}.pem").write_text(keys.private_pem(key))
    return party


@cache
def _axe():
    if not AXE.exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "axe-core is not installed; run `npm ci --prefix tests/interop/mcp_software`"
        )
    return AXE.read_text()


def look(page, name):
    """Checks that the page fits the screen's width, and that axe-core finds no violation in it."""
    if folder := os.environ.get("GEC_SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    if not page.evaluate("'axe' in window"):
        page.evaluate(f"() => {{ {_axe()} }}")
    violations = page.evaluate(VIOLATIONS)
    assert not violations, "\n".join(violations)


def skip(page, seconds=REFRESH_SECONDS):
    """
    Fires the page's timers that are due within `seconds`, which by default starts the next refresh.

    The page's date is then set back, because the kernel refuses a proof from the future.
    """
    page.clock.fast_forward(int(seconds * 1000))
    page.clock.set_system_time(time.time())


class Intercepted(list):
    """The proof and the body of each call that a fault has met."""

    def __init__(self, page):
        super().__init__()
        self._page = page

    def wait(self, count=1):
        deadline = time.monotonic() + 30
        while len(self) < count:
            assert time.monotonic() < deadline, f"the page made {len(self)} of {count} calls"
            self._page.wait_for_timeout(20)


@contextmanager
def _intercepting(page, method, handle):
    calls, pattern = Intercepted(page), f"**/v1/calls/*/{method}"

    def intercept(route):
        # The page may have given up on the call, or closed.
        with suppress(Error):
            handle(route, len(calls))
        calls.append((route.request.headers["gec-proof"], route.request.post_data))

    page.route(pattern, intercept)
    try:
        yield calls
    finally:
        page.unroute(pattern, intercept)


def dropping_replies(page, method="*", times=None):
    """Lets each call of a method, such as "Decide", reach the kernel, and loses the first `times` replies."""

    def drop(route, number):
        if times is not None and number >= times:
            return route.continue_()
        route.fetch()
        return route.abort("connectionreset")

    return _intercepting(page, method, drop)


def dropping_requests(page, method="*"):
    """Loses each call of a method before it reaches the kernel."""
    return _intercepting(page, method, lambda route, _: route.abort("connectionreset"))


@contextmanager
def delaying_replies(page, method="*", times=None):
    """Lets each call reach the kernel, and holds the first `times` replies until the block ends."""
    held = []

    def hold(route, number):
        if times is not None and number >= times:
            return route.continue_()
        return held.append((route, route.fetch()))

    with _intercepting(page, method, hold) as calls:
        yield calls
        for route, response in held:
            with suppress(Error):
                route.fulfill(response=response)


@contextmanager
def hung(rig):
    """Blocks the kernel's writer, so that every read and decision waits."""
    release = rig.stall(120)
    try:
        yield
    finally:
        release.set()


@contextmanager
def stopped(rig):
    """Stops the kernel, and then starts it at the same address. Clients from before the block are closed."""
    listen = replace(rig.config.listen, grpc=rig.grpc, https=rig.https.removeprefix("https://"))
    rig.stop()
    try:
        yield
    finally:
        rig.start(listen=listen)
