"""
Loopback receivers for notifications: a webhook endpoint, and a third party's mail server.

    with receiving(tmp_path) as receiver:
        rig.restart(notifications={"ops": receiver.settings()})
        ...
        link = receiver.wait("request.waiting")["url"]

For `gec dev`, call `receiver.configure_dev(folder)` before it starts.
"""

import base64
import json
import secrets
import threading
from contextlib import contextmanager, suppress
from email import message_from_bytes, policy
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult
from standardwebhooks import Webhook

from appliance.dev.provisioning import write_toml
from appliance.notifications.settings import EmailSettings, WebhookSettings
from appliance.service.notifications import pacing, running
from tests.support.ports import free_port
from tests.support.waiting import wait_for

PASSWORD = "a-mail-password"


def new_secret():
    return "whsec_" + base64.b64encode(secrets.token_bytes(32)).decode()


@pytest.fixture
def quickly(monkeypatch):
    """Shortens the pauses of a kernel in this process."""
    monkeypatch.setattr(running, "STEP_SECONDS", 0.02)
    monkeypatch.setattr(pacing, "FIRST_RETRY_SECONDS", 0.02)
    monkeypatch.setattr(pacing, "LAST_RETRY_SECONDS", 0.1)


class Receiver:
    """Records each request. Set `status` to refuse them, or `behave` to write the reply yourself."""

    def __init__(self, folder):
        self.secret, self.secret_file = new_secret(), folder / f"secret-{secrets.token_hex(4)}"
        self.secret_file.write_text(f"{self.secret}\n")
        self.url, self.requests, self.status, self.headers, self.behave = None, [], 204, {}, None
        self.closing = threading.Event()

    def settings(self, **changes):
        return WebhookSettings(**{"url": self.url, "secret_file": self.secret_file} | changes)

    def configure_dev(self, folder, **changes):
        write_toml(folder.notifications, {"notifications": {"receiver": self.settings(**changes)}})

    def accepted(self, kind=None):
        """Returns the `data` of each accepted message, as the specification's own library verifies it."""
        taken = (each for each in self.requests if each.status == 204)
        verified = (Webhook(self.secret).verify(each.body, each.headers) for each in taken)
        return [each["data"] | {"type": each["type"]} for each in verified if kind in (None, each["type"])]

    def wait(self, kind=None, number=1):
        """Waits for that many messages of a type, and returns the `data` of the last of them."""
        wait_for(lambda: len(self.accepted(kind)) >= number, 30)
        return self.accepted(kind)[number - 1]

    def ids(self, kind):
        return [each.headers["webhook-id"] for each in self.requests if json.loads(each.body)["type"] == kind]


@contextmanager
def receiving(folder, tls=None):
    receiver = Receiver(folder)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body, behave = self.rfile.read(int(self.headers["Content-Length"])), receiver.behave
            status = None if behave else receiver.status
            receiver.requests.append(
                SimpleNamespace(path=self.path, headers=dict(self.headers), body=body, status=status)
            )
            with suppress(OSError):
                if behave:
                    behave(self.wfile)
                    return
                self.send_response(status)
                for name, value in receiver.headers.items():
                    self.send_header(name, value)
                self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        receiver.url = f"http{'s' * bool(tls)}://127.0.0.1:{server.server_port}/hook"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield receiver
        finally:
            receiver.closing.set()
            server.shutdown()


class Mailbox:
    """An aiosmtpd handler. `refusals` maps a recipient to the reply that it gets."""

    def __init__(self, port):
        self.port, self.mails, self.refusals = port, [], {}

    def settings(self, **changes):
        usual = {"host": "127.0.0.1", "port": self.port, "security": "none", "sender": "gec@bank.example"}
        return EmailSettings(**usual | {"to": ("approver-1@bank.example",)} | changes)

    async def handle_RCPT(self, _server, _session, envelope, address, _options):
        if address in self.refusals:
            return self.refusals[address]
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        self.mails.append(
            SimpleNamespace(
                content=message_from_bytes(envelope.content, policy=policy.default),
                to=envelope.rcpt_tos,
                authenticated=session.authenticated,
                encrypted=server.transport.get_extra_info("ssl_object") is not None,
            )
        )
        return "250 OK"


@contextmanager
def mail_server(**options):
    def authenticate(_server, _session, _envelope, _mechanism, given):
        return AuthResult(success=(given.login, given.password) == (b"gec", PASSWORD.encode()), handled=False)

    mailbox = Mailbox(free_port())
    controller = Controller(
        mailbox,
        "127.0.0.1",
        mailbox.port,
        server_hostname="mail.example",
        authenticator=authenticate,
        **options,
    )
    controller.start()
    try:
        yield mailbox
    finally:
        controller.stop()
