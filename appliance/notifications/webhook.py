"""Delivery by HTTP: as a signed Standard Webhook, or in the form that Slack or Microsoft Teams takes."""

import base64
import hmac
import html
import http.client
import ssl
import time
from contextlib import closing, suppress
from http import HTTPStatus
from pathlib import Path
from typing import Any

import httpx

from appliance.host.remote import RetryLater, retry_after_seconds
from appliance.notifications.exchange import Exchange, reaching, read_secret
from appliance.notifications.messages import Envelope
from appliance.notifications.settings import (
    HttpSettings,
    SlackSettings,
    TeamsSettings,
    WebhookSettings,
    check_webhook_url,
)
from attestation.encoding import canonical, times
from attestation.encoding.canonical import JsonObject
from attestation.errors import Malformed, Unavailable

SECRET_PREFIX, SECRET_BYTES = "whsec_", range(24, 65)
# With the status 410, a receiver asks for no more webhooks. One a day finds out whether it has returned.
GONE_SECONDS = 86_400
OPEN = "Open the console"


def send(settings: HttpSettings, tls: ssl.SSLContext, envelope: Envelope) -> None:
    """Posts one message. Only a 2xx status counts as delivered, and no redirect is followed."""
    headers = {"Content-Type": "application/json", "User-Agent": "soos-gec"}
    match settings:
        case SlackSettings():
            body = canonical.encode(_for_slack(envelope))
        case TeamsSettings():
            body = canonical.encode(_for_teams(envelope))
        case WebhookSettings():
            body = canonical.encode(_standard(envelope))
            headers |= _signed(envelope.id, body, read_keys(settings.secret_file))
    status, retry_after = _post(read_url(settings), tls, headers, body)
    if status == HTTPStatus.GONE:
        raise RetryLater("it answered 410, so it wants no more messages", GONE_SECONDS)
    if status // 100 == 3:
        raise Unavailable(f"it answered {status}, and redirects are not followed; configure the new URL")
    if status // 100 != 2:
        raise RetryLater(f"it answered {status}", retry_after)


def read_url(settings: HttpSettings) -> httpx.URL:
    if isinstance(settings, WebhookSettings) and settings.url:
        return httpx.URL(settings.url)
    try:
        check_webhook_url(url := read_secret(Path(str(settings.url_file))))
    except ValueError as error:
        raise Malformed(f"in {settings.url_file}, the {error}") from None
    return httpx.URL(url)


def read_keys(path: Path) -> list[bytes]:
    """Reads the signing secrets, one on each line. There are two while a secret is being replaced."""
    lines = read_secret(path).split()
    with suppress(ValueError):
        padded = (each.removeprefix(SECRET_PREFIX).rstrip("=") for each in lines)
        keys = [base64.b64decode(each + "=" * (-len(each) % 4), validate=True) for each in padded]
        if all(each.startswith(SECRET_PREFIX) for each in lines) and all(
            len(k) in SECRET_BYTES for k in keys
        ):
            return keys
    raise Malformed(f"each line of {path} must be {SECRET_PREFIX} and 24 to 64 random bytes in base64")


def _signed(message_id: str, body: bytes, keys: list[bytes]) -> dict[str, str]:
    # The receiver compares this with its own clock, so it is the system's time and not the kernel's.
    timestamp = str(int(time.time()))
    content = f"{message_id}.{timestamp}.".encode() + body
    signatures = (f"v1,{base64.b64encode(hmac.digest(key, content, 'sha256')).decode()}" for key in keys)
    return {
        "webhook-id": message_id,
        "webhook-timestamp": timestamp,
        "webhook-signature": " ".join(signatures),
    }


def _standard(envelope: Envelope) -> JsonObject:
    message = envelope.message
    common = {"title": message.title, "text": message.text, "url": envelope.link, "log_id": envelope.log_id}
    return {
        "version": 1,
        "type": message.type,
        "timestamp": times.show_exactly(message.time),
        "data": message.data | common,
    }


def _for_slack(envelope: Envelope) -> JsonObject:
    message = envelope.message
    title, text, link = (
        html.escape(each, quote=False) for each in (message.title, message.text, envelope.link)
    )
    return {"text": f"*{title}*\n{text}\n<{link}|{OPEN}>", "unfurl_links": False}


def _for_teams(envelope: Envelope) -> JsonObject:
    """Returns an Adaptive Card, for the Workflows trigger "When a Teams webhook request is received"."""
    message = envelope.message
    # A TextBlock would be read as Markdown, and a TextRun is not.
    title = {"type": "TextRun", "text": message.title, "weight": "Bolder", "size": "Medium"}
    text = {"type": "TextRun", "text": message.text}
    card = {
        "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
        "type": "AdaptiveCard",
        "version": "1.2",
        "body": [{"type": "RichTextBlock", "inlines": [each]} for each in (title, text)],
        "actions": [{"type": "Action.OpenUrl", "title": OPEN, "url": envelope.link}],
    }
    attachment = {
        "contentType": "application/vnd.microsoft.card.adaptive",
        "contentUrl": None,
        "content": card,
    }
    return {"type": "message", "attachments": [attachment]}


def _post(url: httpx.URL, tls: ssl.SSLContext, headers: dict[str, str], body: bytes) -> tuple[int, float]:
    """Returns the reply's status and its Retry-After delay. The reply's body is never read."""
    exchange, host = Exchange(), url.raw_host.decode()

    # httpx cannot limit the time that a reply's headers take in all, so this uses the standard library.
    class Response(http.client.HTTPResponse):
        def __init__(self, sock: Any, *arguments: Any, **options: Any) -> None:
            super().__init__(sock, *arguments, **options)
            self.fp.close()
            self.fp = exchange.reader(sock)

    connection = (
        http.client.HTTPSConnection(host, url.port or 443, timeout=exchange.seconds_left, context=tls)
        if url.scheme == "https"
        else http.client.HTTPConnection(host, url.port or 80, timeout=exchange.seconds_left)
    )
    connection.response_class = Response
    try:
        with reaching(), closing(connection):
            connection.request("POST", url.raw_path.decode(), body, headers)
            reply = connection.getresponse()
            return reply.status, retry_after_seconds(reply.getheader("Retry-After", ""))
    except http.client.HTTPException:
        raise Unavailable("its reply is not valid HTTP") from None
