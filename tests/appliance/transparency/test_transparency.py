"""Tests the SCRAPI client against responses that the embedded service never sends."""

import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from types import SimpleNamespace

import cbor2
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance.host.remote import MAX_RETRY_AFTER_SECONDS, RetryLater, check_url
from appliance.transparency import client as client_module
from appliance.transparency.client import TransparencyClient
from appliance.transparency.settings import TransparencySettings
from attestation.encoding import keys
from attestation.encoding.merkle import MerkleTree
from attestation.errors import Unavailable
from attestation.records.log.receipt import issue_receipt
from attestation.records.log.statement import Signed
from tests.support.outside import answering

SERVICE = Ed25519PrivateKey.generate()
STATEMENT = Signed.sign("entry", b"{}", Ed25519PrivateKey.generate())


def receipt_for(entry):
    (tree := MerkleTree()).append(entry)
    return issue_receipt(tree, 0, "entry", SERVICE)


RECEIPT = receipt_for(STATEMENT.statement_hash)
DONE = 200, {}, RECEIPT


def operation(status, code=200, **more):
    return code, {}, cbor2.dumps({"OperationId": "2.7", "Status": status, **more})


@pytest.fixture
def service(tmp_path):
    answers, asked = [], []
    (key := tmp_path / "service.pem").write_text(keys.public_pem(SERVICE.public_key()))

    def answer(method, path, _):
        asked.append(f"{method} {path}")
        return answers.pop(0) if len(answers) > 1 else answers[0]

    def register(*script):
        answers[:] = script
        with closing(TransparencyClient(TransparencySettings(f"{url}/scitt/", key))) as client:
            return client.register(STATEMENT.statement).receipt

    with answering(answer) as url:
        yield SimpleNamespace(register=register, asked=asked)


@pytest.mark.parametrize(
    ("script", "polls"),
    [
        ([(201, {}, RECEIPT)], []),
        ([(202, {"Location": "entries/7"}, b""), (204, {}, b""), DONE], ["/scitt/entries/7"] * 2),
        ([(303, {"Location": "/a"}, b""), (302, {"Location": "/b"}, b""), DONE], ["/a", "/b"]),
        (
            [
                (202, {"Location": "/operations/2.7"}, cbor2.dumps({"OperationId": "2.7"})),
                operation("running", 202),
                operation("running"),
                operation("succeeded", EntryId="../2.7"),
                (503, {}, b""),
                DONE,
            ],
            [*["/operations/2.7"] * 3, *["/scitt/entries/..%2F2.7"] * 2],
        ),
    ],
    ids=["at-once", "202-204", "303-302", "operation"],
)
def test_the_client_speaks_each_polling_form(service, script, polls):
    assert service.register(*script) == RECEIPT
    assert service.asked == ["POST /scitt/entries", *(f"GET {path}" for path in polls)]


@pytest.mark.parametrize(
    ("last", "words"),
    [
        (
            (404, {}, cbor2.dumps({-1: "Registration Failed", -2: "No\nway"})),
            r"404: 'Registration Failed': 'No\\nway'",
        ),
        (operation("failed", Error={-1: "PolicyFailed"}), "failed to register: 'PolicyFailed'"),
        ((302, {"Location": "http://127.0.0.1:1/entries/7"}, b""), "another address"),
        ((200, {}, receipt_for(bytes(32))), "receipt for this statement"),
        ((200, {}, b"\xff"), "CBOR"),
        ((200, {}, bytes(100_000)), "too large"),
        ((204, {}, b""), "has not finished"),
    ],
)
def test_a_registration_that_goes_wrong_later_gives_no_receipt(service, monkeypatch, last, words):
    monkeypatch.setattr(client_module, "MAX_WAIT_SECONDS", 1)
    with pytest.raises(Unavailable, match=words):
        service.register((202, {"Location": "/entries/7"}, b""), last)


def test_a_poll_waits_as_long_as_it_is_told(service):
    start = time.monotonic()
    assert service.register((202, {"Location": "/entries/7", "Retry-After": "1"}, b""), DONE) == RECEIPT
    assert time.monotonic() - start >= 1


def test_retry_after_is_seconds_or_a_date_and_has_a_bound(service):
    date = format_datetime(datetime.now(UTC) + timedelta(seconds=60), usegmt=True)
    for header, seconds in ("7", 7), (date, 60), ("9" * 30, MAX_RETRY_AFTER_SECONDS), ("soon", 0), ("-1", 0):
        with pytest.raises(RetryLater) as caught:
            service.register((429, {"Retry-After": header}, b""))
        assert caught.value.seconds == pytest.approx(seconds, rel=0.1)


@pytest.mark.parametrize(
    "url", ["http://127.0.0.1:99999", "https://user:s3cr/et@h.example", "https://xn--a.example"]
)
def test_an_odd_url_is_refused_and_not_quoted(url):
    with pytest.raises(ValueError, match=r"^url (is not valid|has no valid port)$"):
        check_url(url)
