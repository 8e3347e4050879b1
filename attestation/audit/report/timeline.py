"""The report's view of the entries, collected as the audit verifies them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime

from attestation.records import events
from attestation.records.events.base import THE_KERNEL, Description
from attestation.records.governance.mandate import Mandate, PresentedMandate
from attestation.records.identity.manifest import Manifest, SignedManifest
from attestation.records.log.entry import Entry

# This bounds the size of the page and the audit's memory use.
MAX_ROWS = 20_000
LAST_SECOND = datetime(9999, 1, 1, tzinfo=UTC).timestamp()


@dataclass(frozen=True)
class Row:
    log_index: int
    at: datetime
    so_id: str | None
    actor: str
    # This is "permit", "denial", "human" or "other".
    kind: str
    summary: str
    # Free text that an agent or a human wrote.
    quotation: str


@dataclass
class Branch:
    claims: Mandate
    log_index: int
    status: str = ""
    children: list["Branch"] = field(default_factory=list)

    @property
    def expires(self) -> datetime:
        return datetime.fromtimestamp(min(max(self.claims.exp, 0), LAST_SECOND), UTC)


@dataclass
class History:
    created: events.SoCreated | None = None
    state: str | None = None
    rows: list[Row] = field(default_factory=list)
    roots: list[Branch] = field(default_factory=list)

    def tree(self) -> Iterator[tuple[int, Branch]]:
        """Yields each mandate with its depth in the delegation tree, parents first."""
        waiting = [(0, root) for root in reversed(self.roots)]
        while waiting:
            yield (found := waiting.pop())
            waiting += [(found[0] + 1, child) for child in reversed(found[1].children)]


class Timeline:
    def __init__(self) -> None:
        self.objects: dict[str, History] = {}
        self.rows: list[Row] = []
        self.manifest: Manifest | None = None
        self.export: events.AuditExported | None = None
        # The log index of the first entry beyond `MAX_ROWS`. The objects' histories stop there.
        self.cut_at: int | None = None
        self._branches: dict[str, Branch] = {}
        # The latest mandate that the kernel issued on a standing instruction.
        self._instructed: str | None = None

    def note(self, entry: Entry) -> None:
        header, event = entry.header, entry.event
        if isinstance(event, events.ManifestIssued):
            self.manifest = SignedManifest.read(event.manifest).claims
        elif isinstance(event, events.AuditExported):
            self.export = event
        elif isinstance(event, events.LogRestored):
            for branch in self._branches.values():
                branch.status = (
                    branch.status
                    if branch.status.startswith("revoked")
                    else f"suspended at entry {header.log_index}"
                )
        elif self.cut_at is None and (description := event.describe(header)):
            if len(self.rows) >= MAX_ROWS:
                self.cut_at = header.log_index
                return
            if isinstance(event, events.InstructionUsed):
                self._instructed = header.mandate_id
            elif isinstance(event, events.MandateBound) and header.mandate_id == self._instructed:
                description = Description(THE_KERNEL, "other", description.summary)
            self.rows.append(row := Row(header.log_index, header.occurred_at, header.so_id, *description))
            if header.so_id:
                history = self.objects.setdefault(header.so_id, History())
                history.rows.append(row)
                self._follow(history, entry)

    def _follow(self, history: History, entry: Entry) -> None:
        header, event = entry.header, entry.event
        branch = self._branches.get(header.mandate_id or "")
        match event:
            case events.SoCreated():
                history.created, history.state = event, event.initial_state
            case events.StateTransitioned():
                history.state = event.to_state
            case events.MandateBound():
                self._add_branch(
                    history, Branch(PresentedMandate.recorded(event.mandate_jwt).claims, header.log_index)
                )
            case events.GecTransitioned() if event.dossier:
                history.state, history.roots = event.dossier.position[0][0], []
                for each in event.dossier.mandates:
                    status = "revoked" if each.revocation else "suspended" if each.suspended else ""
                    self._add_branch(
                        history,
                        Branch(each.claims, header.log_index, status and f"{status} before the transfer"),
                    )
            case events.MandateRevoked() if branch:
                branch.status = f"revoked at entry {header.log_index}"
            case events.MandateReinstated() if branch:
                branch.status = f"reinstated at entry {header.log_index}"

    def _add_branch(self, history: History, branch: Branch) -> None:
        parent = self._branches.get(branch.claims.parent_mandate_id or "")
        self._branches[branch.claims.jti] = branch
        (parent.children if parent else history.roots).append(branch)
