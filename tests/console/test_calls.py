"""Tests that a change from the console has one effect and a true report, whatever happens to its reply."""

import json
import secrets
import time

import pytest
from playwright.sync_api import expect

from appliance.wire import governance_pb2
from attestation.records.governance.proof import sign_proof
from tests.support.console import (
    PHONE,
    TIMEOUT_SECONDS,
    delaying_replies,
    dropping_replies,
    dropping_requests,
    look,
    skip,
    stopped,
    visiting,
)
from tests.support.outcomes import held, status
from tests.support.rig import CHECK

# Defers a request as a page does, and keeps the outcome. A deferral is the change that counts if repeated.
DEFER = """async (hem_id) => {
    const [{ connect }, { load }] = await Promise.all([import("./kernel.js"), import("./key.js")]);
    const kernel = await connect(await load()), { key } = kernel;
    const signed_decision = await key.sign({ typ: "soos-hem-decision+jws", kid: key.fingerprint }, {
        version: 1, aud: kernel.id, hem_id, principal_id: "principal", decision: "DEFER", defer_seconds: 60,
        timestamp: new Date().toISOString(),
    });
    const sent = kernel.change("EscalationService/Decide", { signed_decision }, "Your deferral");
    (window.outcomes ??= []).push(sent.then(({ entry }) => +entry.log_index, (error) => error.message));
}"""


@pytest.fixture(scope="module")
def page(browser, rig):
    with visiting(browser, rig, "principal", PHONE, at="#key") as page:
        yield page


class Request:
    def __init__(self, page, rig):
        self._page, self._rig = page, rig
        self._target, _, session = rig.engage()
        self._hem_id = held(session, CHECK, hem_urgency="REQUIRED")

    def defer(self):
        self._page.evaluate(DEFER, self._hem_id)

    def outcome(self):
        return self._page.evaluate("outcomes.pop()")

    def deferrals(self):
        """Returns the log index of each deferral."""
        entries = self._rig.stream(self._target)
        return [each["log_index"] for each in entries if each["event_type"] == "HEM_DEFERRED"]


@pytest.fixture
def waiting(page, rig):
    return Request(page, rig)


def check_again(page):
    return page.get_by_role("button", name="Check again")


def test_a_lost_reply_is_asked_for_again_with_the_same_proof_and_counts_once(page, waiting):
    with dropping_replies(page, "Decide", times=1) as calls:
        waiting.defer()
        reported = waiting.outcome()
        calls.wait(2)
    assert calls[0] == calls[1]
    assert waiting.deferrals() == [reported]


def test_a_reply_that_is_delayed_beyond_the_timeout_counts_once(page, waiting):
    with delaying_replies(page, "Decide", times=1) as calls:
        waiting.defer()
        calls.wait()
        skip(page, TIMEOUT_SECONDS)
        reported = waiting.outcome()
        calls.wait(2)
    assert calls[0] == calls[1]
    assert waiting.deferrals() == [reported]


def test_without_any_reply_the_outcome_is_unknown_until_it_is_checked_even_after_a_restart(
    page, rig, waiting
):
    with dropping_replies(page, "Decide"):
        waiting.defer()
        expect(page.get_by_text("Your deferral may or may not have been recorded")).to_be_visible()
    look(page, "outcome-unknown-phone")
    waiting.defer()
    assert waiting.outcome().startswith("Nothing was sent")

    page.evaluate("location.hash = '#objects'")
    expect(check_again(page)).to_have_count(0)
    page.go_back()
    with stopped(rig), page.expect_event("requestfailed", lambda call: call.url.endswith("/Decide")):
        check_again(page).click()
    check_again(page).click()
    reported = waiting.outcome()
    expect(check_again(page)).to_have_count(0)
    assert waiting.deferrals() == [reported]


def test_a_proof_that_expires_before_its_answer_is_not_reported_as_a_failure(page, waiting):
    # The proof has six seconds of its five minutes left.
    page.clock.set_system_time((start := time.time()) - 294)
    with dropping_requests(page, "Decide") as calls:
        waiting.defer()
        calls.wait()
        skip(page, 0)
        expect(check_again(page)).to_be_visible()
    time.sleep(max(0, start + 7.5 - time.time()))
    check_again(page).click()
    assert waiting.outcome().startswith("The outcome is not known. The signed request is too old")


def test_a_refusal_is_reported_at_once(page):
    with dropping_replies(page, "Decide", times=0) as calls:
        page.evaluate(DEFER, "no such request")
        assert page.evaluate("outcomes.pop()").startswith("The kernel refused the request")
    assert len(calls) == 1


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
