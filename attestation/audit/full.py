"""The audit of a complete log, in one package or in several that continue each other."""

import itertools
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from attestation.audit.archive.folder import LATEST, SegmentFile, missing
from attestation.audit.archive.signatures import with_signatures
from attestation.audit.consistency import EarlierCheckpoints
from attestation.audit.entry_checks import AuditOptions, EntryChecks, certificate_in
from attestation.audit.history import History
from attestation.audit.package import CHECKPOINTS, EVENTS, Line, Package, Progress, open_package
from attestation.audit.replay.depth import Depth
from attestation.audit.result import AuditedSegment, AuditResult
from attestation.audit.saved_state import AuditState
from attestation.audit.session_blocks import SessionBlocks
from attestation.audit.store import Form, Store
from attestation.audit.workers.pool import Workers
from attestation.encoding.files import FilePath
from attestation.encoding.keys import Jwk
from attestation.encoding.merkle import CompactTree, Frontier
from attestation.errors import Malformed, VerificationError, checking
from attestation.records.events import AuditExported
from attestation.records.identity.certificate import Certificate
from attestation.records.identity.succession import Handover
from attestation.records.log.chain import Chain, Head, HeadKey
from attestation.records.log.checkpoint import Checkpoint
from attestation.records.log.entry import Entry
from attestation.records.log.statement import Signed
from attestation.rules.archive.tables import Archives


class _SavedChain(Chain[CompactTree]):
    key: Ed25519PublicKey
    kernel_id: str
    tree: CompactTree
    checkpoint: Checkpoint
    _succession: list[Handover]
    _handed_over: int

    def __init__(self, first_key: Jwk, store: Store) -> None:
        super().__init__(first_key.key, CompactTree(), store.table("heads", HeadKey, Head))
        store.keep(
            self,
            key=Form(Jwk, Jwk.of, lambda saved: saved.key),
            tree=Form(Frontier, lambda tree: tree.frontier, CompactTree),
        )


class FullAudit:
    """Audits a whole log or a continuation, from where the state in `options.opened` ends."""

    _first: Certificate
    # The time of the export that the last commit records, if it records one.
    _exported_at: datetime | None = None

    def __init__(
        self, package: Package, options: AuditOptions, earlier: EarlierCheckpoints, progress: Progress | None
    ) -> None:
        self._state = state = options.opened or AuditState(Store())
        self._package, self._trust, self._earlier = package, options.trust, earlier
        _check_no_gap(package.start, state)
        if not state.size:
            self._first = self._certificate(next(package.lines(EVENTS), None), 0)
        state.store.keep(self)
        self._chain = chain = _SavedChain(self._first.lineage[0], state.store)
        self._workers = Workers(lambda: chain.key, lambda: self._checks.profile)
        self._lines = self._workers.read_ahead(package.lines(EVENTS, progress), package.size(EVENTS))
        for known in self._first, *options.trust.kernels:
            if known.log_id == self._first.log_id:
                self._chain.expect(known.succession)
        self._checks = EntryChecks(package, replace(options, opened=state), Depth.LOG)
        self._blocks = SessionBlocks(state.store)
        self._history = History(state.store) if options.state or options.after else None

    @property
    def size(self) -> int:
        """Returns the number of entries in the commits that have passed so far."""
        return self._chain.checkpoint.size

    @property
    def archives(self) -> Archives:
        return self._checks.archive.archives

    def run(self) -> AuditResult:
        with closing(self._lines), self._workers.in_use():
            return self._run()

    def _run(self) -> AuditResult:
        chain, state, known = self._chain, self._state, self._state.size
        position, signed = self._package.start, None
        for number, line in self._package.lines(CHECKPOINTS):
            with checking(location := f"{CHECKPOINTS} line {number}"):
                signed = Signed.from_json(line)
            if self._history and position < known:
                position = self._compare_commit(self._history, signed, position, location)
            else:
                self._check_commit(signed, location)
                position = chain.tree.size

        for number, _ in self._lines:
            raise VerificationError(f"{EVENTS} line {number}: no checkpoint covers entry {position}")
        if position < known:
            raise VerificationError(
                f"the package ends at size {position}, but an earlier audit verified {known} entries: "
                "it is an earlier export, or the log was rolled back"
            )
        if self._exported_at is None or signed is None:
            raise VerificationError(
                f"the log is truncated: entry {chain.tree.size} is missing, "
                "since the last commit in the package does not record an export"
            )
        self._checks.check_time(chain.last_time or self._exported_at)
        result = self._checks.conclude(signed, self._exported_at)
        if self._history:
            self._check_history(self._history)
        lineage = self._checks.attestations.kernel.certificate.lineage
        self._earlier.check(lineage, chain.tree.size, result.restorations)
        warnings = tuple(self._earlier.warnings(lineage, chain.tree.size, result.restorations))
        state.checkpoint = chain.checkpoint
        return replace(result, archive_warnings=warnings)

    def _check_commit(self, signed: Signed, location: str) -> None:
        chain = self._chain
        with checking(location):
            ahead = self._follow_handover(Checkpoint.read(signed.body).kernel_id)
            checkpoint, key = chain.open_commit(signed), chain.key
        count = max(0, checkpoint.size - chain.tree.size - len(ahead))
        self._exported_at = self._check_entries(
            signed, itertools.chain(ahead, itertools.islice(self._lines, count))
        )
        with checking(location):
            chain.close_commit(checkpoint)
            self._checks.check_checkpoint(signed, key)
        self._earlier.see(checkpoint)
        if self._exported_at:
            self._checks.archive.note_export(checkpoint)
        if self._history:
            self._history.add_checkpoint(checkpoint, signed)

    def _compare_commit(self, history: History, signed: Signed, start: int, location: str) -> int:
        """Checks that a commit is the one that an earlier audit verified at `start`, and returns its size."""
        with checking(location):
            history.check_checkpoint(checkpoint := Checkpoint.read(signed.body), signed)
            if checkpoint.prior_size != start:
                raise VerificationError(f"the checkpoint that follows size {start} is missing")
        key = self._chain.key_at(start)
        for index in range(start, checkpoint.size):
            if (line := next(self._lines, None)) is None:
                raise VerificationError(f"the log is truncated: entry {index} is missing")
            with checking(f"{EVENTS} line {line[0]} (entry {index})"):
                history.check_entry(index, entry := Signed.from_json(line[1]))
                self._checks.check_known(entry, key)
        with checking(location):
            self._checks.check_known(signed, key)
        return checkpoint.size

    def _check_history(self, history: History) -> None:
        """Finds the earlier checkpoints that the package lacks, and saves what the next package needs."""
        for checkpoint in filter(history.has, self._earlier.unseen):
            self._earlier.see(checkpoint)
        self._state.store.collect()

    def _follow_handover(self, signer: str) -> list[Line]:
        """
        Follows a key handover if `signer` is a new key, and returns the lines that it read ahead.

        A new key's first entry is a manifest, whose certificate contains the handover.
        """
        chain = self._chain
        if signer == chain.kernel_id:
            return []
        ahead = list(itertools.islice(self._lines, 1))
        with checking(
            f"the checkpoint is signed by the key {signer}, which is retired or was not handed the log"
        ):
            if chain.pending_recovery and signer == chain.checkpoint.kernel_id:
                raise VerificationError(
                    f"the log was recovered from a backup of {chain.tree.size} entries, which lost this "
                    "key's later ones; to read those, use the trust file from before the recovery"
                )
            for line in ahead:
                chain.expect(self._certificate(line, chain.tree.size).succession)
            if signer != chain.kernel_id:
                raise VerificationError(f"the log's key is {chain.kernel_id}")
        return ahead

    def _check_entries(self, checkpoint: Signed, lines: Iterator[Line]) -> datetime | None:
        """Checks one commit, and returns the time of the export that it records, if any."""
        chain, exported_at = self._chain, None
        for number, line in lines:
            with checking(f"{EVENTS} line {number} (entry {chain.tree.size})"):
                if entry := self._workers.verified(number, chain.key):
                    chain.append(entry)
                else:
                    entry = chain.admit(Signed.from_json(line))
                if entry.signed.batch not in (None, checkpoint):
                    raise VerificationError("the checkpoint attached to the entry is not that of its commit")
                self._blocks.follow(entry, chain.key)
                self._checks.check_entry(entry, chain.key, chain.checkpoint)
            if self._history:
                self._history.add_entry(entry.header.log_index, entry.signed)
            if isinstance(entry.event, AuditExported):
                exported_at = entry.header.occurred_at
        return exported_at

    def _certificate(self, line: Line | None, index: int) -> Certificate:
        if line is None:
            raise VerificationError(
                f"the log is truncated: entry {index} is missing, since {EVENTS} is empty"
            )
        with checking(f"{EVENTS} line {line[0]} (entry {index})"):
            return certificate_in(Entry.read(Signed.from_json(line[1])), self._trust)


def audit_in_turn(
    path: FilePath, options: AuditOptions, earlier: EarlierCheckpoints, progress: Progress | None
) -> AuditResult:
    """Audits the packages in `options.after`, and then the one at `path`."""
    state = options.opened or AuditState(Store())
    options, known = replace(options, opened=state), state.size
    paths, segments = (*options.after, path), list[AuditedSegment]()
    for number, each in enumerate(paths):
        previous, is_last = paths[number - 1] if number else None, number == len(options.after)
        with _opened(each, is_named=not is_last) as package:
            if package.is_part:
                raise VerificationError("a part of the log cannot be continued")
            if isinstance(previous, SegmentFile) and package.start > state.size:
                raise missing(state.size, package.start, each)
            audit = FullAudit(package, options, earlier if is_last else EarlierCheckpoints(()), progress)
            try:
                result = audit.run()
            except VerificationError as error:
                if isinstance(previous, SegmentFile) and audit.size == previous.size == package.start:
                    raise VerificationError(
                        f"{error}; so it does not continue {previous}: it was edited, or one of the two is "
                        "from another log or a fork of this one"
                    ) from error
                raise
            if isinstance(each, SegmentFile):
                each.check_size(state.size)
                about = each.path.name, each.start, each.size, result.root_hash, result.exported_at
                segments.append(AuditedSegment(*about))
    if state.saved and not History(state.store).has(state.saved):
        raise VerificationError(
            f"the log does not contain the {state.saved.size} entries that an earlier audit verified: "
            "it is another log or an earlier export, or it was forked or rolled back. If the operator has "
            "reported a restore or a recovery, keep the saved state as evidence and start a new one"
        )
    signed = tuple(with_signatures(segments, audit.archives)) if segments else ()
    return replace(result, continued_from=known, consistent_with=len(earlier.claims), segments=signed)


@contextmanager
def _opened(path: FilePath, *, is_named: bool) -> Iterator[Package]:
    """Opens a package. An error names it if it is in an archive, or if `is_named` is set."""
    if isinstance(path, SegmentFile):
        with path.opened() as package:
            yield package
        return
    is_named = is_named or Path(path).name == LATEST
    with open_package(path) as package, checking(str(path)) if is_named else nullcontext():
        yield package


def _check_no_gap(start: int, state: AuditState) -> None:
    if start and not state.size and state.outdated:
        raise Malformed(
            f"the audit state was saved {state.outdated}, so the earlier entries must be verified again; "
            "give a whole log with the same state, or give the earlier packages with --after"
        )
    if start and not state.size:
        raise Malformed(
            f"the package continues an earlier export from entry {start}; give the earlier packages with "
            "--after, or give `gec verify audit` the state of that export's audit with --state"
        )
    if start > state.size:
        raise VerificationError(
            f"entries {state.size} to {start - 1} are missing: the package starts at entry {start}, but only "
            f"{state.size} entries are verified; verify the packages in between first"
        )
