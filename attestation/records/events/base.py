"""What all events have in common, and the three properties that each type of event must declare."""

from collections.abc import Iterable
from enum import Flag, auto
from typing import Literal, NamedTuple

from msgspec import Struct

from attestation.records.governance.decision import is_caused_by_policies
from attestation.records.log.header import Header


class Handling(Flag):
    """How the ledger treats an event."""

    ORDINARY = 0
    # The event only withdraws authority or stops work. The kernel records it even under backpressure, and
    # replies without waiting for a transparency receipt.
    WITHDRAWS = auto()
    # Losing the event in a rollback would restore an authority or an earlier run key, so the reply waits
    # until the TPM has anchored it.
    ANCHORED = auto()
    # The event grants nothing, and is recorded even if the manifest is stale or revoked.
    WITHOUT_ATTESTATION = auto()
    # The event may be added to the stream of an object that is frozen for a transfer or has been transferred.
    AFTER_TRANSFER = auto()


def withdraws_if(condition: bool) -> Handling:
    return Handling.WITHDRAWS if condition else Handling.ORDINARY


# A key in the ledger's index: a kind of subject, and the subject's id.
Topic = tuple[
    Literal[
        "object",
        "session",
        "closed",
        "mandate",
        "instruction",
        "consent",
        "party",
        "human",
        "identity",
        "type",
        "authorities",
        "kernel",
    ],
    str | None,
]
# The entries that all others depend on. Every export includes them.
KERNEL: Topic = ("kernel", None)
MANIFESTS: Topic = ("kernel", "manifests")
BUNDLES: Topic = ("kernel", "bundles")
# The restores of the log, and the revocations of the kernel's keys and manifests.
NOTICES: Topic = ("kernel", "notices")
TYPES: Topic = ("type", None)
# The entries that create an object, or bring one from another kernel.
ORIGINS: Topic = ("human", None)

THE_KERNEL, AN_OPERATOR = "the kernel", "an operator"
# The names under which a revocation is recorded if the kernel made it, or if it follows from a party's.
BY_THE_KERNEL, FOR_THE_OPERATOR = "soos:kernel", "soos:operator"


class Description(NamedTuple):
    """A human-readable description of an entry, for the audit report and the console."""

    actor: str
    kind: Literal["permit", "denial", "human", "other"]
    summary: str
    # What the actor wrote, word for word. It is separate so that readers do not attribute it to the kernel.
    quotation: str = ""


def describe_revocation(by: str, summary: str, reason: str) -> Description:
    """Quotes the reason for a revocation, unless it is the kernel's own."""
    if by == BY_THE_KERNEL:
        return Description(THE_KERNEL, "other", f"{summary}: {reason}")
    return Description(AN_OPERATOR if by == FOR_THE_OPERATOR else by, "human", summary, reason)


class Event(Struct, frozen=True, tag_field="event_type"):
    """
    The base of all events. Stored entries must stay readable, so a new field needs a default.

    Each type of event declares `handling`, `topics` and `describe`, or inherits them from its family. There
    are no defaults: importing the events fails if one is missing.
    """

    @property
    def handling(self) -> Handling:
        raise NotImplementedError

    def topics(self, header: Header) -> Iterable[Topic]:
        """Returns the topics that the event is indexed under, besides its object and its session."""
        raise NotImplementedError

    def describe(self, header: Header) -> Description | None:
        """Returns a description of the event, or None if the event only repeats or supports another entry."""
        raise NotImplementedError

    @property
    def needs_operator(self) -> bool:
        """Returns whether only an operator's call may cause the event. An audit of a whole log checks it."""
        return False

    @property
    def only_withdraws(self) -> bool:
        return Handling.WITHDRAWS in self.handling

    @property
    def must_be_anchored(self) -> bool:
        return Handling.ANCHORED in self.handling

    @property
    def may_follow_a_transfer(self) -> bool:
        return Handling.AFTER_TRANSFER in self.handling

    @property
    def needs_attestation(self) -> bool:
        return not (Handling.WITHOUT_ATTESTATION in self.handling or self.only_withdraws)

    def actor(self, header: Header) -> str:
        """Returns the party that the policy decided about, or else the entry's agent, or else the kernel."""
        decision = getattr(self, "decision", None)
        return decision.principal.id if decision and decision.principal else header.agent_id or THE_KERNEL


def not_indexed(self: Event, header: Header) -> Iterable[Topic]:
    return ()


def in_every_export(self: Event, header: Header) -> Iterable[Topic]:
    return [KERNEL]


def not_described(self: Event, header: Header) -> Description | None:
    return None


def check_declared(kind: type[Event]) -> type[Event]:
    """Returns `kind`, or raises `TypeError` if it leaves out a property that each event must declare."""
    for name in "handling", "topics", "describe":
        if getattr(kind, name) is getattr(Event, name):
            raise TypeError(f"the event {kind.__name__} does not declare `{name}`")
    return kind


class Denial(Event, frozen=True):
    deny_code: str
    deny_reason: str

    topics = not_indexed

    def describe(self, header: Header) -> Description:
        summary = f"{self.deny_code}, {self.deny_reason}"
        decision = getattr(self, "decision", None)
        if decision and decision.determining_policies and is_caused_by_policies(self.deny_code):
            summary += f" ({', '.join(decision.determining_policies)})"
        return Description(self.actor(header), "denial", summary)
