"""Tests one delivery by webhook or e-mail, to servers on loopback that behave well and badly."""

import asyncio
import json
import queue
import socket
import threading
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from appliance.host.remote import RetryLater
from appliance.identity.tls import TlsIdentity
from appliance.notifications import exchange, messages
from appliance.notifications.destination import Destination, _on_own_thread
from appliance.notifications.settings import SlackSettings, TeamsSettings
from attestation.errors import Malformed, Unavailable
from tests.support.notifications import PASSWORD, Mailbox, mail_server, new_secret, receiving

NOW = datetime(2026, 5, 4, 9, 30, tzinfo=UTC)
MESSAGE = messages.waiting(messages.Waiting("0196-a", "bank/<!channel>&/1.0", NOW, None), 0, NOW)
LINK = "https://gec.bank.example/console/#waiting/0196-a"


def deliver(settings):
    return asyncio.run(Destination("ops", settings, LINK.partition("#")[0], "log").deliver(MESSAGE))


@pytest.fixture
def receiver(tmp_path):
    with receiving(tmp_path) as receiver:
        yield receiver


@pytest.fixture
def tls(tmp_path):
    identity = TlsIdentity.generate("127.0.0.1")
    (ca_file := tmp_path / "ca.pem").write_bytes(identity.certificate_pem)
    return SimpleNamespace(context=identity.server_context([]), ca_file=ca_file)


def test_the_specifications_library_verifies_a_webhook_under_the_old_and_the_new_secret(receiver):
    receiver.secret_file.write_text(f"{receiver.secret}\r\n{(second := new_secret())}\r\n")
    deliver(receiver.settings())
    [request], [data] = receiver.requests, receiver.accepted()
    assert (data["type"], data["url"], data["deadline"]) == ("request.waiting", LINK, "2026-05-04T09:30:00Z")
    assert Webhook(second).verify(request.body, request.headers)["version"] == 1
    for secret, body in (new_secret(), request.body), (second, request.body.replace(b"0196", b"0197")):
        with pytest.raises(WebhookVerificationError):
            Webhook(secret).verify(body, request.headers)


@pytest.mark.parametrize("text", ["", "whsec_c2hvcnQ=", "A" * 43 + "=", "whsec_" + "!" * 44, "é" * 40])
def test_nothing_is_sent_without_a_valid_secret(receiver, text):
    receiver.secret_file.write_text(text)
    with pytest.raises(Malformed, match=receiver.secret_file.name):
        deliver(receiver.settings())
    assert receiver.requests == []


def test_slack_and_teams_get_their_forms_and_text_stays_text(receiver, tmp_path):
    (url_file := tmp_path / "url").write_text(f"{receiver.url}?sp=%2Ftriggers%2Frun&sig=S3CRET\n")
    deliver(SlackSettings(url_file=url_file))
    deliver(TeamsSettings(url_file=url_file))
    assert {each.path for each in receiver.requests} == {"/hook?sp=%2Ftriggers%2Frun&sig=S3CRET"}
    slack, teams = (json.loads(each.body) for each in receiver.requests)
    assert "bank/&lt;!channel&gt;&amp;/1.0" in slack["text"]
    assert slack["text"].endswith(f"<{LINK}|Open the console>")
    [attachment] = teams["attachments"]
    assert (teams["type"], attachment["contentType"]) == (
        "message",
        "application/vnd.microsoft.card.adaptive",
    )
    assert attachment["content"]["actions"][0]["url"] == LINK
    assert attachment["content"]["body"][1]["inlines"] == [{"type": "TextRun", "text": MESSAGE.text}]


@pytest.mark.parametrize("url", ["http://chat.example/S3CRET", "S3CRET", "https://u:S3CRET@127.0.0.1/"])
def test_a_bad_secret_url_is_refused_and_not_quoted(tmp_path, url, caplog, monkeypatch):
    monkeypatch.setattr(socket, "create_connection", lambda *_: pytest.fail("it connected"))
    (url_file := tmp_path / "url").write_text(url)
    with pytest.raises(Malformed) as refusal:
        deliver(SlackSettings(url_file=url_file))
    assert "S3CRET" not in f"{refusal.value}{caplog.text}"


def test_https_needs_a_trusted_certificate(tmp_path, tls):
    with receiving(tmp_path, tls.context) as receiver:
        with pytest.raises(Unavailable, match="certificate is not trusted"):
            deliver(receiver.settings())
        deliver(receiver.settings(ca_file=tls.ca_file))
        assert len(receiver.requests) == 1


def test_neither_a_redirect_nor_a_proxy_variable_leads_to_another_address(receiver, tmp_path, monkeypatch):
    with receiving(tmp_path) as other:
        monkeypatch.setenv("http_proxy", other.url)
        receiver.status, receiver.headers = 307, {"Location": other.url}
        with pytest.raises(Unavailable, match="redirects are not followed"):
            deliver(receiver.settings())
        assert (len(receiver.requests), other.requests) == (1, [])


@pytest.mark.parametrize(("status", "seconds"), [(429, 7), (404, 7), (410, 86_400)])
def test_a_refusal_says_when_to_try_again(receiver, status, seconds):
    receiver.status, receiver.headers = status, {"Retry-After": "7"}
    with pytest.raises(RetryLater, match=str(status)) as refusal:
        deliver(receiver.settings())
    assert refusal.value.seconds == seconds


@contextmanager
def repeating(first, piece, pause):
    """Runs a server that sends `first`, and then `piece` until the client hangs up."""
    ended = threading.Event()

    def serve():
        with listener.accept()[0] as connection, suppress(OSError):
            connection.sendall(first)
            while not ended.wait(pause):
                connection.sendall(piece)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        try:
            yield listener.getsockname()[1]
        finally:
            ended.set()


@pytest.mark.parametrize(
    ("protocol", "first", "piece", "pause", "problem"),
    [
        ("http", b"", b"", 1, "did not answer"),
        ("http", b"HTTP/1.1 200 OK\r\nX: ", b"x", 0.02, "did not answer"),
        ("http", b"", b"HTTP/1.1 100 Continue\r\n\r\n" * 1000, 0, "too large"),
        ("http", b"hello\r\n", b"", 1, "not valid HTTP"),
        ("https", b"", b"", 1, "did not answer"),
        ("smtp", b"", b"", 1, "did not answer"),
        ("smtp", b"220", b"-", 0.02, "did not answer"),
        ("smtp", b"", b"220-more\r\n" * 1000, 0, "too large"),
        ("smtp", b"554 No, approver-1\r\n", b"", 1, "answered 554$"),
    ],
    ids=lambda each: str(each)[:16],
)
def test_an_exchange_ends_whatever_the_server_does(
    receiver, monkeypatch, protocol, first, piece, pause, problem
):
    monkeypatch.setattr(exchange, "TIMEOUT_SECONDS", 0.4 if problem == "did not answer" else 15)
    with repeating(first, piece, pause) as port:
        by_mail = protocol == "smtp"
        with pytest.raises(Unavailable, match=problem):
            deliver(
                Mailbox(port).settings()
                if by_mail
                else receiver.settings(url=f"{protocol}://127.0.0.1:{port}")
            )
        for thread in [each for each in threading.enumerate() if each.name == "notification"]:
            thread.join(5)
            assert not thread.is_alive()


def test_an_endless_body_is_not_read(receiver):
    with repeating(b"HTTP/1.1 200 OK\r\n\r\n", b"x" * 4096, 0) as port:
        assert deliver(receiver.settings(url=f"http://127.0.0.1:{port}")) is None


@pytest.mark.parametrize("security", ["starttls", "tls"])
def test_mail_needs_a_trusted_certificate_and_the_right_password(tmp_path, tls, security):
    (password_file := tmp_path / "password").write_text("another")
    starttls = {"tls_context": tls.context, "require_starttls": True}
    implicit = {"ssl_context": tls.context, "auth_require_tls": False}
    with mail_server(**(starttls if security == "starttls" else implicit)) as mailbox:
        login = {"security": security, "username": "gec", "password_file": password_file}
        with pytest.raises(Unavailable, match="certificate is not trusted"):
            deliver(mailbox.settings(**login))
        with pytest.raises(Unavailable, match="refused the user name or the password"):
            deliver(mailbox.settings(**login, ca_file=tls.ca_file))
        password_file.write_text(f"{PASSWORD}\n")
        for _ in range(2):
            deliver(mailbox.settings(**login, ca_file=tls.ca_file))
    first, again = mailbox.mails
    assert (first.encrypted, first.authenticated, first.to) == (True, True, ["approver-1@bank.example"])
    assert first.content["Subject"] == "[GEC] A request waits for a decision"
    assert LINK in first.content.get_content().splitlines()
    assert first.content["Message-ID"] == again.content["Message-ID"]


def test_mail_is_not_sent_in_the_clear_if_the_server_offers_no_starttls():
    with mail_server() as mailbox:
        with pytest.raises(Unavailable, match="does not offer STARTTLS"):
            deliver(mailbox.settings(security="starttls"))
        assert mailbox.mails == []
        deliver(mailbox.settings())
        assert len(mailbox.mails) == 1


def test_a_refused_recipient_does_not_silence_the_others_and_is_not_named(caplog):
    to = gone, present = "approver-1@bank.example", "approver-2@bank.example"
    with mail_server() as mailbox:
        mailbox.refusals[gone] = f"450 {gone} is busy"
        with pytest.raises(Unavailable, match=r"recipient 1 \(450\)"):
            deliver(mailbox.settings(to=to))
        mailbox.refusals[gone] = f"550 {gone} is unknown"
        assert "recipient 1 (550)" in deliver(mailbox.settings(to=to))
    assert [each.to for each in mailbox.mails] == [[present]]
    assert gone not in " ".join(
        each.getMessage() for each in caplog.records if each.name.startswith("appliance")
    )


def test_a_shutdown_at_the_moment_that_a_delivery_ends_still_cancels_it():
    may_end, threads = threading.Event(), queue.Queue()

    def send():
        threads.put(threading.current_thread())
        may_end.wait()

    async def cancel_as_it_ends():
        delivery = asyncio.create_task(_on_own_thread(send))
        await asyncio.sleep(0)
        may_end.set()
        threads.get().join()
        delivery.cancel()
        await asyncio.wait([delivery])
        return delivery

    assert asyncio.run(cancel_as_it_ends()).cancelled()
