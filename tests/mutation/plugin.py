"""The two passes of a mutation run, as a pytest plugin.

With --note-checks, the tests run as usual, and record which checks fire in each. With --disable-checks, each
planned check is disabled for its tests. It counts as detected if a test fails without the check and passes
with it.
"""

import os
import signal
import time
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

import pytest
from _pytest.runner import runtestprotocol

from tests.mutation import switches
from tests.mutation.results import Results

# Without a check, a test may wait for an error that never comes.
MAX_SECONDS = 90

switches.install()
# The fork server must also install the switches before it imports the product.
forks = import_module("tests.support.forks")
forks.CONTEXT.set_forkserver_preload([__name__, *forks.PRELOADED])


def pytest_addoption(parser):
    parser.addoption("--note-checks", type=Path, metavar="FOLDER")
    parser.addoption("--disable-checks", type=Path, metavar="FOLDER")


def pytest_runtest_setup(item):
    item.began = time.monotonic()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    if not (folder := item.config.getoption("--note-checks")):
        with variable(switches.DISABLED, getattr(item, "disabled_check", "")):
            return (yield)
    results = Results(folder)
    (fired := results.folder / f"current-{os.getpid()}.txt").write_text("")
    with variable(switches.FIRED, str(fired)):
        outcome = yield
    if names := set(fired.read_text().split()):
        results.note_test(item.nodeid, time.monotonic() - item.began, names)
    return outcome


def pytest_runtestloop(session):
    if not (folder := session.config.getoption("--disable-checks")):
        return None
    results, items = Results(folder), {item.nodeid: item for item in session.items}
    signal.signal(signal.SIGALRM, lambda *_: pytest.fail("the test did not end"))
    for batch in results.claim_batches():
        for check, tests in batch.items():
            if found := next((each for each in tests if each in items and detects(items[each], check)), None):
                results.note_detected(check, found)
    # A shared kernel's log contains entries that the disabled checks would have rejected, so its final audit
    # may fail.
    with suppress(Exception):
        session._setupstate.teardown_exact(None)
    return True


def detects(item, check):
    return not passes(item, check) and passes(item, "")


def passes(item, check):
    """Returns whether the test passes with `check` disabled. Module fixtures are kept for the next test."""
    with suppress(Exception):
        item.session._setupstate.teardown_exact(item.parent)
    item.disabled_check = check
    signal.alarm(MAX_SECONDS)
    try:
        return all(report.passed for report in runtestprotocol(item, log=False, nextitem=item.parent))
    finally:
        signal.alarm(0)


@contextmanager
def variable(name, value):
    os.environ[name] = value
    try:
        yield
    finally:
        os.environ.pop(name, None)
