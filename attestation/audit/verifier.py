"""Verifies an audit package, offline."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from itertools import islice

from attestation.appraisal.trust import Trust
from attestation.audit.attestations import Attestations
from attestation.audit.package import CHECKPOINTS, EVENTS, Package, open_package
from attestation.audit.receipts import Receipts
from attestation.audit.session_blocks import SessionBlocks
from attestation.encoding import times
from attestation.encoding.files import FilePath
from attestation.errors import VerificationError, checking
from attestation.records.certificate import verify_certificate
from attestation.records.chain import Chain
from attestation.records.entry import Entry
from attestation.records.events import AuditExported, ManifestIssued
from attestation.records.manifest import SignedManifest
from attestation.records.statement import Signed


@dataclass(frozen=True)
class AuditResult:
    """The package holds the kernel's whole log up to `exported_at`. It says nothing of later entries."""

    kernel_id: str
    level: int
    simulated: bool
    entries: int
    checkpoints: int
    receipts: int
    manifests: int
    root_hash: str
    exported_at: datetime


def verify_audit(
    path: FilePath, trust: Trust, *, at: datetime | None = None, allow_simulated: bool = False
) -> AuditResult:
    """
    Verifies a folder or a zip. Raises `VerificationError` with the place, or `Malformed` if it is no package.

    1. The first entry's manifest gives the kernel key, under a trusted operator's certificate.
    2. Each entry is signed by that key, sits in its place, and links to its stream and session.
       A Session Block is signed by that key too, and covers its session's entries.
    3. Each manifest has evidence that holds at its own time, and each entry falls under a fresh one.
    4. Each checkpoint is signed, follows the one before, and matches the entries.
    5. Each entry and checkpoint has a trusted service's receipt, and no receipt is left over.
    6. The last commit records the export itself, so the log was not cut at an earlier checkpoint.
    """
    with open_package(path) as package:
        return _Audit(package, trust, times.or_now(at), allow_simulated).run()


class _Audit:
    def __init__(self, package: Package, trust: Trust, at: datetime, allow_simulated: bool) -> None:
        self._package = package
        self._at = at
        self._chain = _start_chain(package, trust)
        self._attestations = Attestations(trust, allow_simulated)
        self._receipts = Receipts(package, trust)
        self._blocks = SessionBlocks(self._chain.key)

    def run(self) -> AuditResult:
        chain, lines = self._chain, self._package.lines(EVENTS)
        checkpoints, exported_at = 0, None
        for number, line in self._package.lines(CHECKPOINTS):
            place = f"{CHECKPOINTS} line {number}"
            with checking(place):
                signed = Signed.from_json(line)
                checkpoint = chain.open_commit(signed)
            exported_at = self._check_entries(islice(lines, max(0, checkpoint.size - chain.tree.size)))
            with checking(place):
                chain.close_commit(checkpoint)
                self._receipts.check_covers(signed)
            checkpoints += 1

        for number, _ in lines:
            raise VerificationError(f"{EVENTS} line {number}: no checkpoint covers entry {chain.tree.size}")
        if exported_at is None:
            raise VerificationError(
                f"the log is truncated: entry {chain.tree.size} is missing, "
                "since the last commit in the package does not record an export"
            )
        self._receipts.check_none_left()
        kernels = self._attestations.kernels
        return AuditResult(
            kernel_id=chain.kernel_id,
            level=min(kernel.level for kernel in kernels),
            simulated=any(kernel.simulated for kernel in kernels),
            entries=chain.tree.size,
            checkpoints=checkpoints,
            receipts=self._receipts.verified,
            manifests=len(kernels),
            root_hash=chain.checkpoint.root_hash,
            exported_at=exported_at,
        )

    def _check_entries(self, lines: Iterator[tuple[int, bytes]]) -> datetime | None:
        """Checks one commit, and returns the time of the export that it records, if any."""
        exported_at = None
        for number, line in lines:
            with checking(f"{EVENTS} line {number} (entry {self._chain.tree.size})"):
                entry = self._chain.admit(Signed.from_json(line))
                occurred_at = entry.header.occurred_at
                if occurred_at - self._at > times.CLOCK_SKEW:
                    raise VerificationError(
                        f"it is dated {times.show(occurred_at)}, after the time of verification"
                    )
                self._attestations.follow(entry, self._chain.checkpoint)
                self._blocks.follow(entry)
                self._receipts.check_covers(entry.signed)
            if isinstance(entry.event, AuditExported):
                exported_at = occurred_at
        return exported_at


def _start_chain(package: Package, trust: Trust) -> Chain:
    for number, line in package.lines(EVENTS):
        with checking(f"{EVENTS} line {number} (entry 0)"):
            entry = Entry.read(Signed.from_json(line))
            if not isinstance(entry.event, ManifestIssued):
                raise VerificationError(
                    f"found entry {entry.header.log_index} where the first manifest belongs"
                )
            token = SignedManifest.read(entry.event.manifest).claims.attestation_certificate
            return Chain(verify_certificate(token, trust.operators).kernel_key.key, {})
    raise VerificationError(f"the log is truncated: entry 0 is missing, since {EVENTS} is empty")
