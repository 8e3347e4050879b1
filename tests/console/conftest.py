import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.browser import QUIET, headless_chromium
from tests.support.tools import with_gateway

expect.set_options(timeout=20_000)


@pytest.fixture(scope="package")
def rig(make_rig, shop, tmp_path_factory):
    """Provides one kernel for all of these files. A test must not change its policy or its clock."""
    with make_rig(with_gateway(shop)) as rig:
        yield rig
        # Decisions made in the browser must pass an audit like any others.
        rig.audit(tmp_path_factory.mktemp("console") / "audit")


@pytest.fixture(scope="package")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=headless_chromium(), args=QUIET)
