"""The audit of part of a log. Each entry comes with a proof of its inclusion under the last checkpoint."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest

from attestation.audit.entry_checks import AuditOptions, EntryChecks, certificate_in
from attestation.audit.package import CHANGED, CHECKPOINTS, EVENTS, PROOFS, Package, Progress
from attestation.audit.replay.depth import Depth
from attestation.audit.result import AuditResult
from attestation.audit.session_blocks import SessionBlocks
from attestation.encoding import canonical
from attestation.encoding.digests import sha256_hex
from attestation.encoding.keys import Jwk
from attestation.encoding.merkle import CompactTree, leaf_hash
from attestation.errors import VerificationError, checking
from attestation.records.events import AuditExported, ManifestIssued
from attestation.records.identity.certificate import Certificate
from attestation.records.log.acknowledgement import check_included
from attestation.records.log.checkpoint import Checkpoint, verify_checkpoint
from attestation.records.log.entry import Entry
from attestation.records.log.extract import Coverage, Extract, ProofLine
from attestation.records.log.header import Header
from attestation.records.log.statement import Signed


class PartialAudit:
    def __init__(self, package: Package, options: AuditOptions, progress: Progress | None) -> None:
        self._package, self._trust, self._progress = package, options.trust, progress
        # These two are read ahead, unverified. Each must equal the one that is verified later.
        self._last = package.last_checkpoint()
        self._export, self._extract = _find_export(package)
        self._end, covers = Checkpoint.read(self._last.body), self._extract.covers
        depth = Depth.PERIOD if covers.is_period else Depth.OBJECT if covers.so_id else Depth.SESSION
        self._checks = EntryChecks(package, options, depth)
        self._checkpoints = _read_checkpoints(package)
        self._ahead = next(self._checkpoints, None)
        self._before: Checkpoint | None = None
        self._verified_export: tuple[Header, Extract] | None = None
        self._certificate: Certificate | None = None
        self._requested = _RequestedEntries(covers)
        self._blocks = SessionBlocks()

    def run(self) -> AuditResult:
        indexes, index = hashlib.sha256(), -1
        for entry_line, proof_line in zip_longest(
            self._package.lines(EVENTS, self._progress), self._package.lines(PROOFS)
        ):
            if entry_line is None or proof_line is None:
                raise VerificationError(f"{EVENTS} and {PROOFS} have different numbers of lines")
            with checking(f"{PROOFS} line {proof_line[0]}"):
                proof = canonical.decode(proof_line[1], ProofLine, "the line")
            self._take_checkpoints(proof.log_index)
            with checking(f"{EVENTS} line {entry_line[0]} (entry {proof.log_index})"):
                if proof.log_index <= index:
                    raise VerificationError("the entry is repeated or out of order")
                self._take_entry(Signed.from_json(entry_line[1]), proof)
            if (index := proof.log_index) < self._extract.size:
                indexes.update(index.to_bytes(8))
        self._take_checkpoints(self._end.size)
        if indexes.hexdigest() != self._extract.places_sha256:
            raise VerificationError(
                "the entries are not those that the kernel exported: some are missing or added"
            )
        kernel_id = self._checks.attestations.kernel.kernel_id
        if self._ahead or self._end.kernel_id != kernel_id or not self._end.covers(self._export.log_index):
            raise VerificationError(
                "the last checkpoint does not belong to the commit that records the export"
            )
        if (self._verified_export, self._before) != ((self._export, self._extract), self._end):
            raise VerificationError(CHANGED)
        result = self._checks.conclude(self._last, self._export.occurred_at)
        return replace(result, part=str(self._extract.covers))

    def _take_entry(self, signed: Signed, proof: ProofLine) -> None:
        entry = Entry.read(signed)
        header = entry.header
        if self._certificate is None or isinstance(entry.event, ManifestIssued):
            self._take_certificate(certificate_in(entry, self._trust), header.log_index)
        key = self._keys()[-1]
        signed.verify("entry", key.key)
        self._trust.check_not_retired(key.fingerprint, header.log_index)
        if header.log_index != proof.log_index:
            raise VerificationError(f"found entry {header.log_index}, but the proof is for another entry")
        check_included(leaf_hash(signed.body), header.log_index, proof.path, self._end)
        if header.log_index < self._extract.size:
            self._requested.follow(entry)
        elif header.so_id is not None:
            raise VerificationError("the kernel did not export this entry")
        if not self._extract.covers.is_period and self._requested.includes(header):
            self._blocks.follow(entry, key.key)
        before = self._before or Checkpoint.of(self._keys()[0].fingerprint, CompactTree(), 0)
        self._checks.check_entry(entry, key.key, before)
        if isinstance(entry.event, AuditExported) and entry.event.extract:
            self._verified_export = header, entry.event.extract

    def _take_certificate(self, certificate: Certificate, index: int) -> None:
        earlier = self._certificate.succession if self._certificate else ()
        same_log = self._certificate is None or self._certificate.log_id == certificate.log_id
        if not same_log or certificate.succession[: len(earlier)] != earlier:
            raise VerificationError("the manifest's key was not handed the log")
        if any(handover.size != index for handover in certificate.succession[len(earlier) :]):
            raise VerificationError("the manifest's key was handed the log at another log index")
        self._certificate = certificate

    def _take_checkpoints(self, size: int) -> None:
        """
        Verifies the checkpoints up to this log size.

        The package includes each one except the last because a manifest's quote is bound to it.
        """
        while self._ahead and self._ahead[2].size <= size:
            location, signed, checkpoint = self._ahead
            with checking(location):
                key = verify_checkpoint(signed, self._keys())
                if self._before and checkpoint.size <= self._before.size:
                    raise VerificationError("the checkpoint is repeated or out of order")
                self._checks.check_checkpoint(signed, key.key)
            self._before, self._ahead = checkpoint, next(self._checkpoints, None)

    def _keys(self) -> list[Jwk]:
        return self._certificate.lineage if self._certificate else []


class _RequestedEntries:
    """Checks that the requested entries have no gap, regardless of what the kernel says that it exported."""

    def __init__(self, covers: Coverage) -> None:
        self._covers = covers
        self._last: Entry | None = None

    def includes(self, header: Header) -> bool:
        covers = self._covers
        if covers.is_period:
            return covers.spans(header.occurred_at)
        return header.so_id == covers.so_id if covers.so_id else header.session_id == covers.session_id

    def follow(self, entry: Entry) -> None:
        header, last = entry.header, self._last
        if not self.includes(header):
            return
        if self._covers.is_period:
            follows = last is None or header.log_index == last.header.log_index + 1
        else:
            link = header.prior_event_hash if self._covers.so_id else header.prev_span_hash
            follows = link == (last and sha256_hex(last.signed.body))
        if not follows:
            raise VerificationError("an entry is missing before it")
        self._last = entry


def _find_export(package: Package) -> tuple[Header, Extract]:
    """Returns the last export entry's header and extract. A period may also contain earlier exports."""
    found = None
    for number, line in package.lines(EVENTS):
        if b"AUDIT_EXPORTED" in line:
            with checking(f"{EVENTS} line {number}"):
                entry = Entry.read(Signed.from_json(line))
            if isinstance(entry.event, AuditExported) and entry.event.extract:
                found = entry.header, entry.event.extract
    if found is None:
        raise VerificationError("no entry records the export of this part, so the package may be truncated")
    return found


def _read_checkpoints(package: Package) -> Iterator[tuple[str, Signed, Checkpoint]]:
    for number, line in package.lines(CHECKPOINTS):
        with checking(location := f"{CHECKPOINTS} line {number}"):
            checkpoint = Checkpoint.read((signed := Signed.from_json(line)).body)
        yield location, signed, checkpoint
