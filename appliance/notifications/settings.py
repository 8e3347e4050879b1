"""Settings for the destinations of notifications. The kernel sends notifications to no other address."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Literal, Self, get_args

from msgspec import Meta, Struct
from msgspec.structs import replace

from appliance.host.remote import check_url
from appliance.wire.address import is_loopback
from attestation.encoding.canonical import matching
from attestation.encoding.ids import Name

Kind = Literal["request", "deadline", "incident", "pause", "health", "expiry"]
# These kinds concern an escalation, so `parties` and `groups` apply to them.
ESCALATION_KINDS: tuple[Kind, ...] = ("request", "deadline", "incident")
SMTP_PORTS = {"starttls": 587, "tls": 465, "none": 25}

DestinationName = Annotated[
    str, matching(r"^[a-z0-9][a-z0-9_-]{0,63}\Z", "a name of lower-case letters, digits, - and _")
]
MailAddress = Annotated[
    str,
    matching(
        r"^[A-Za-z0-9.!#$%&'*+/=?^_`{|}~-]{1,64}@[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*\Z",
        "an e-mail address in ASCII, without a display name",
    ),
]
MailHost = Annotated[
    str,
    matching(
        r"^([A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})*|[0-9A-Fa-f.]*:[0-9A-Fa-f.]*:[0-9A-Fa-f:.]+)\Z",
        "a host name or an IP address, without a port",
    ),
]


class _Destination(
    Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True, kw_only=True, tag_field="type"
):
    kinds: Annotated[tuple[Kind, ...], Meta(min_length=1)] | None = None
    # If either is given, the destination hears only of the escalations that one of these may decide.
    parties: tuple[Name, ...] = ()
    groups: tuple[Name, ...] = ()
    remind_minutes: Annotated[int, Meta(ge=1, le=10_080)] = 30
    # This many messages may be sent at once, and one more is allowed after each interval.
    burst: Annotated[int, Meta(ge=1, le=1000)] = 10
    interval_seconds: Annotated[float, Meta(ge=0.1, le=86_400)] = 60
    ca_file: Path | None = None

    @property
    def is_limited(self) -> bool:
        return bool(self.parties or self.groups)

    def wants(self, kind: Kind) -> bool:
        return kind in (self.kinds or (ESCALATION_KINDS if self.is_limited else get_args(Kind)))

    @property
    def secret_files(self) -> dict[str, Path]:
        """Returns the files that hold secrets, by the name of their setting."""
        paths = {name: getattr(self, name, None) for name in ("url_file", "secret_file", "password_file")}
        return {name: path for name, path in paths.items() if path}

    def with_secret_files(self, locate: Callable[[Path], Path]) -> Self:
        return replace(self, **{name: locate(path) for name, path in self.secret_files.items()})


class WebhookSettings(_Destination, frozen=True, kw_only=True, tag="webhook"):
    secret_file: Path
    url: str | None = None
    url_file: Path | None = None

    def __post_init__(self) -> None:
        if (self.url is None) == (self.url_file is None):
            raise ValueError("set either url, or url_file if the URL is a secret")
        if self.url is not None:
            check_webhook_url(self.url)


class SlackSettings(_Destination, frozen=True, kw_only=True, tag="slack"):
    # Whoever knows the URL can post to the channel, so it is never in the configuration.
    url_file: Path


class TeamsSettings(_Destination, frozen=True, kw_only=True, tag="teams"):
    url_file: Path


class EmailSettings(_Destination, frozen=True, kw_only=True, tag="email"):
    host: MailHost
    sender: MailAddress
    to: Annotated[tuple[MailAddress, ...], Meta(min_length=1, max_length=100)]
    security: Literal["starttls", "tls", "none"] = "starttls"
    port: Annotated[int, Meta(ge=1, le=0xFFFF)] | None = None
    username: Annotated[str, matching(r"^[ -~]+\Z", "printable ASCII")] | None = None
    password_file: Path | None = None

    def __post_init__(self) -> None:
        if self.security == "none" and not is_loopback(self.host):
            raise ValueError('security = "none" is allowed only for a loopback host')
        if (self.username is None) != (self.password_file is None):
            raise ValueError("username and password_file must be set together")


HttpSettings = WebhookSettings | SlackSettings | TeamsSettings
DestinationSettings = HttpSettings | EmailSettings
Destinations = Annotated[dict[DestinationName, DestinationSettings], Meta(max_length=64)]


def check_webhook_url(url: str) -> None:
    """Checks a webhook's URL. No error quotes it."""
    check_url(url)
    if "@" in url.split("/")[2].split("?")[0]:
        raise ValueError("url must not contain a user name or a password")
