"""Every error that this project raises on purpose. Each message is written for a person."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime


class GecError(Exception):
    """The base of all of them."""


class Malformed(GecError):
    """The input cannot be read as what it should be."""


class VerificationError(GecError):
    """The input was read and checked, and is refused."""


class AcdRejected(VerificationError):
    """A step of an ACD Record's validation has failed. These three are as in ALE-059 and ALE-062."""

    failed_layer: int
    failed_field: str
    denial_reason: str


class Unauthenticated(GecError):
    """The call carries no valid proof of a key."""


class Forbidden(GecError):
    """The caller proved a key, but may not make this call."""


class NotFound(GecError):
    """There is no such thing, or none that the caller may know of."""


class AlreadyExists(GecError):
    """The name or the key is taken."""


class FailedPrecondition(GecError):
    """The request is sound, but something else must happen first."""


class Overloaded(GecError):
    """A limit on size, rate or backlog was reached."""


class Unavailable(GecError):
    """A part that the work needs cannot be reached or used."""


class Fenced(Unavailable):
    """A shadow has taken this kernel's place."""


class LogDamaged(GecError):
    """What is stored is not what was signed. The kernel stops."""

    # The entries that are in question, where that is known.
    entries = range(0)


class Denied(GecError):
    """The kernel decided against the request, and recorded that."""

    # What the kernel adds, where it applies (IDP §6). A prohibition's denial has only the class.
    prohibition_class: str | None = None
    # The fields of the intent whose change would make the policy permit.
    enrichment: tuple[str, ...] = ()
    what_changed_guidance: str | None = None
    available_actions: tuple[str, ...] = ()
    last_deny_code: str | None = None
    idp_echo: dict[str, object] | None = None
    redirect_target_state: str | None = None
    warnings: tuple[str, ...] = ()
    # Of a tool call.
    call_id: str | None = None
    receipts: tuple[str, ...] = ()

    def __init__(
        self, code: str, reason: str, prior_denial_count: int = 0, idp_id: str | None = None
    ) -> None:
        super().__init__(code, reason, prior_denial_count, idp_id)
        self.code = code
        self.reason = reason
        self.prior_denial_count = prior_denial_count
        self.idp_id = idp_id

    def __str__(self) -> str:
        return f"{self.code}: {self.reason}"


class Escalated(Denied):
    """It is held for a human, so it has not happened. `Session.wait` or `Passports.call` says the rest."""

    hem_id: str
    trigger_class: str
    timeout_at: datetime | None


class OutcomeUnknown(GecError):
    """A tool may have run. Nothing calls it again by itself, and `Passports.call` has what the log says."""

    receipts: tuple[str, ...] = ()

    def __init__(self, reason: str, call_id: str) -> None:
        super().__init__(reason, call_id)
        self.call_id = call_id

    def __str__(self) -> str:
        return str(self.args[0])


@contextmanager
def checking(place: str, raises: type[GecError] = VerificationError) -> Iterator[None]:
    """Names the place of a failure. Inside something that is being verified, unreadable means refused."""
    try:
        yield
    except (Malformed, VerificationError) as error:
        raise raises(f"{place}: {error}") from error
