"""
The exceptions that soos-gec raises deliberately. Their messages are written for people, not for parsing.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime


class GecError(Exception):
    """The base class of all soos-gec exceptions."""


class Malformed(GecError):
    """An argument, token, document or message cannot be parsed or has an invalid value."""


class VerificationError(GecError):
    """
    A check by the client or a verifier failed, for example on evidence, a signature or an audit package.
    """


class AcdRejected(VerificationError):
    """
    An Agent Compliance Disclosure (ACD) Record failed validation.

    `failed_layer` is the group of fields that failed: 1 for legal identity, 2 for compliance, or 3 for
    principal and redress. `failed_field` is the field that caused the failure, and `denial_reason` gives the
    reason. The kernel's log records `failed_layer` and `failed_field` in `ACD_VALIDATION_FAILED` (ALE-059),
    and `denial_reason` in `ACD_ACCESS_DENIED` (ALE-062).
    """

    failed_layer: int
    failed_field: str
    denial_reason: str


class Unauthenticated(GecError):
    """The call has no valid proof that the caller holds a key."""


class Forbidden(GecError):
    """The caller is authenticated, but is not allowed to make this call."""


class NotFound(GecError):
    """The item does not exist, or the caller is not allowed to know that it exists."""


class AlreadyExists(GecError):
    """The id, name or key is already in use."""


class FailedPrecondition(GecError):
    """The request is valid, but another step must happen first."""


class Overloaded(GecError):
    """A limit on size, rate or backlog was reached."""


class Unavailable(GecError):
    """
    The kernel, or something that the operation needs, is unreachable or has failed.

    Examples are the network, the disk, the HSM and the TPM. If a call to a kernel raises this, the change
    that it requested may or may not have taken effect.
    """


class Fenced(Unavailable):
    """A standby kernel (shadow) has taken over, so this kernel can no longer write to the log."""


class LogDamaged(GecError):
    """
    The stored log differs from what was signed. A kernel that detects this halts.

    `entries` is the range of log indexes that may be damaged. It is empty if the range is unknown.
    """

    entries = range(0)


class Denied(GecError):
    """
    The kernel denied the request and recorded the denial in its log.

    `code` is the deny code, and `reason` explains it. The other attributes are set where they apply (IDP §6):

    - `prohibition_class` is the class of the prohibition that denied the request. In that case, the kernel
      does not return the intent or suggest alternatives.
    - `idp_id` is the intent's id, if the kernel accepted the intent, and `idp_echo` is the intent as it was
      sent.
    - `prior_denial_count` is the number of earlier denials of this action in this session.
    - `last_deny_code` is the code of the session's previous denial.
    - `enrichment` lists the fields of the intent that would have to change for the policy to permit the
      action, and `what_changed_guidance` describes them in words.
    - `available_actions` are the mandate's actions that lead out of the object's current state. The policy
      may still deny them.
    - `redirect_target_state` is the state that the human requested, if the code is `HEM_REDIRECTED`.
    - `rationale` is the reason that a human gave for rejecting a transition. For a tool call, it is part of
      `reason`.
    - `warnings` contains warning codes, as in `Permit`.
    - `call_id` and `receipts` are the id and the signed receipts of a tool call.
    """

    prohibition_class: str | None = None
    enrichment: tuple[str, ...] = ()
    what_changed_guidance: str | None = None
    available_actions: tuple[str, ...] = ()
    last_deny_code: str | None = None
    idp_echo: dict[str, object] | None = None
    redirect_target_state: str | None = None
    rationale: str | None = None
    warnings: tuple[str, ...] = ()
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
    """
    The transition or tool call is held for human approval, and has not taken place.

    Get the outcome with `Session.wait` for a transition, or with `Passports.call` for a tool call. `hem_id`
    identifies the escalation, and `trigger_class` is the kind of condition that caused it. `timeout_at` is
    the deadline for the human who is being asked, or None if the principal and all designees have missed
    their deadlines.
    """

    hem_id: str
    trigger_class: str
    timeout_at: datetime | None


class OutcomeUnknown(GecError):
    """
    A tool may or may not have run.

    Neither the kernel nor the client runs the tool again automatically. Pass `call_id` to `Passports.call` to
    see what the log records. `receipts` contains any receipts that the client received.
    """

    receipts: tuple[str, ...] = ()

    def __init__(self, reason: str, call_id: str) -> None:
        super().__init__(reason, call_id)
        self.call_id = call_id

    def __str__(self) -> str:
        return str(self.args[0])


class NotExecuted(OutcomeUnknown):
    """
    A tool has certainly not run, because the kernel was unreachable or could not record its decision.

    It is safe to call the tool again. This class derives from `OutcomeUnknown` so that a program which
    handles only that exception stays on the safe side. Catch `NotExecuted` first.
    """


@contextmanager
def checking(place: str, raises: type[GecError] = VerificationError) -> Iterator[None]:
    """
    Prefixes `place` to any `Malformed` or `VerificationError` in the block, and raises it as `raises`.

    By default, input that cannot be parsed during a verification therefore fails that verification.
    """
    try:
        yield
    except (Malformed, VerificationError) as error:
        raise raises(f"{place}: {error}") from error
