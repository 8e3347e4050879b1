"""Delivery by e-mail. No error quotes the server's text, which usually repeats a person's address."""

import smtplib
import ssl
from contextlib import closing, suppress
from email.message import EmailMessage
from email.policy import SMTP
from email.utils import format_datetime
from typing import Any

from appliance.notifications.exchange import Exchange, reaching, read_secret
from appliance.notifications.messages import Envelope
from appliance.notifications.settings import SMTP_PORTS, EmailSettings
from attestation.errors import Unavailable


class _Smtp(smtplib.SMTP):
    """A client whose replies are limited in time and size."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self.exchange = Exchange()
        options["timeout"] = self.exchange.seconds_left
        super().__init__(*arguments, **options)

    def getreply(self) -> tuple[int, bytes]:
        # smtplib drops its reader whenever the socket changes, as it does after STARTTLS.
        if self.file is None and self.sock:
            self.file = self.exchange.reader(self.sock)
        return super().getreply()


class _SmtpOverTls(_Smtp, smtplib.SMTP_SSL):
    pass


def send(settings: EmailSettings, tls: ssl.SSLContext, envelope: Envelope) -> str | None:
    """Sends one message. Returns a warning if the server has permanently refused some of the recipients."""
    password = read_secret(settings.password_file) if settings.password_file else ""
    with reaching():
        try:
            with closing(_connect(settings, tls)) as client:
                if settings.username:
                    client.login(settings.username, password)
                return _submit(client, settings, _compose(settings, envelope))
        except smtplib.SMTPAuthenticationError as error:
            raise Unavailable(f"it refused the user name or the password ({error.smtp_code})") from None
        except smtplib.SMTPResponseException as error:
            raise Unavailable(f"it answered {error.smtp_code}") from None
        except smtplib.SMTPServerDisconnected as error:
            # smtplib reports every failure of the socket in this way.
            raise (error.__context__ if isinstance(error.__context__, OSError) else error) from None
        except smtplib.SMTPException:
            raise Unavailable("it offers no authentication with PLAIN, LOGIN or CRAM-MD5") from None


def _connect(settings: EmailSettings, tls: ssl.SSLContext) -> _Smtp:
    """Connects and secures the connection. It never continues without the TLS that is configured."""
    port, domain = settings.port or SMTP_PORTS[settings.security], settings.sender.partition("@")[2]
    client = (
        _SmtpOverTls(settings.host, port, domain, context=tls)
        if settings.security == "tls"
        else _Smtp(settings.host, port, domain)
    )
    try:
        client.ehlo_or_helo_if_needed()
        if settings.security == "starttls":
            if not client.has_extn("starttls"):
                raise Unavailable("it does not offer STARTTLS, so nothing was sent")
            client.starttls(context=tls)
            client.ehlo_or_helo_if_needed()
    except BaseException:
        client.close()
        raise
    return client


def _submit(client: _Smtp, settings: EmailSettings, content: bytes) -> str | None:
    _expect_success(client.mail(settings.sender))
    codes = {number: client.rcpt(each)[0] for number, each in enumerate(settings.to, 1)}
    refused = {number: code for number, code in codes.items() if code // 100 != 2}
    listed = ", ".join(f"recipient {number} ({code})" for number, code in refused.items())
    # After a temporary refusal the message is sent to nobody, so that the retry reaches each person once.
    if len(refused) == len(codes) or any(code // 100 != 5 for code in refused.values()):
        raise Unavailable(f"it refused {listed}")
    _expect_success(client.data(content))
    with suppress(OSError, Unavailable):
        client.quit()
    return f"it refused {listed}; the others got the message" if refused else None


def _expect_success(reply: tuple[int, bytes]) -> None:
    if reply[0] // 100 != 2:
        raise smtplib.SMTPResponseException(*reply)


def _compose(settings: EmailSettings, envelope: Envelope) -> bytes:
    message, mail = envelope.message, EmailMessage(SMTP)
    mail["From"], mail["To"] = settings.sender, ", ".join(settings.to)
    mail["Subject"] = f"[GEC] {message.title}"
    mail["Date"] = format_datetime(message.time)
    mail["Message-ID"] = f"<{envelope.id}@{settings.sender.partition('@')[2]}>"
    # RFC 3834 §5: this stops out-of-office replies.
    mail["Auto-Submitted"] = "auto-generated"
    mail.set_content(f"{message.title}.\n\n{message.text}\n\n{envelope.link}\n", cte="quoted-printable")
    return mail.as_bytes()
