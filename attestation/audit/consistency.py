"""Checks a log against what its kernel signed earlier: checkpoints, and the records in its replies."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from zipfile import is_zipfile

from attestation.audit.archive.folder import last_package, latest_in
from attestation.audit.package import open_package
from attestation.audit.result import Restoration
from attestation.encoding import canonical, files
from attestation.encoding.keys import Jwk
from attestation.errors import Malformed, VerificationError, checking
from attestation.records.log.acknowledgement import Acknowledgement
from attestation.records.log.checkpoint import Checkpoint, verify_checkpoint
from attestation.records.log.statement import Signed


@dataclass(frozen=True)
class _Claim:
    """An earlier checkpoint whose signature has not been verified yet."""

    location: str
    signed: Signed
    checkpoint: Checkpoint
    description: str


class EarlierCheckpoints:
    """Checkpoints that the log must contain, because a log keeps every checkpoint that was signed for it."""

    def __init__(self, paths: Iterable[files.FilePath]) -> None:
        self.claims: list[_Claim] = []
        self._unseen: set[Checkpoint] = set()
        # The ends of archives' latest exports. A restore leaves such a file behind, so it only warns.
        self._exports: dict[str, _Claim] = {}
        self._unreadable: list[str] = []
        for path in paths:
            self.claims += _read(path)
            if latest := latest_in(path):
                self.add_export(latest)
        self._unseen.update(claim.checkpoint for claim in self.claims)

    @property
    def unseen(self) -> list[Checkpoint]:
        return list(self._unseen)

    def add_export(self, path: files.FilePath) -> None:
        """Adds an export that the audit does not read, to warn if the log does not contain its end."""
        try:
            with open_package(path) as package:
                claim = self._exports[str(path)] = _claim(str(path), package.last_checkpoint())
        except (Malformed, VerificationError) as error:
            self._unreadable.append(f"{path} was not compared with the log: {error}.")
        else:
            self._unseen.add(claim.checkpoint)

    def see(self, checkpoint: Checkpoint) -> None:
        self._unseen.discard(checkpoint)

    def check(self, lineage: Sequence[Jwk], size: int, restorations: Sequence[Restoration]) -> None:
        for claim in self.claims:
            with checking(claim.location):
                verify_checkpoint(claim.signed, lineage)
                if claim.checkpoint in self._unseen:
                    raise VerificationError(
                        f"{claim.description}, but {_why_missing(claim.checkpoint, size, restorations)}"
                    )

    def warnings(
        self, lineage: Sequence[Jwk], size: int, restorations: Sequence[Restoration]
    ) -> Iterator[str]:
        """Yields a warning for each added export whose end the log does not contain."""
        yield from self._unreadable
        for path, claim in self._exports.items():
            if claim.checkpoint not in self._unseen:
                continue
            try:
                verify_checkpoint(claim.signed, lineage)
                why = f"{claim.description}, but {_why_missing(claim.checkpoint, size, restorations)}"
            except VerificationError:
                why = "none of this log's keys signed its last checkpoint"
            yield f"{path} is not part of the verified log, so keep it as evidence: {why}."


def _why_missing(missing: Checkpoint, size: int, restorations: Sequence[Restoration]) -> str:
    for each in restorations:
        if each.entries_kept < missing.size:
            kept = each.entries_kept
            return f"this log does not contain it: the log was restored from a backup of {kept} entries"
    if missing.size > size:
        return f"this log ends at size {size}: it is an earlier export, or it was rolled back"
    return "this log has different entries there: it was rolled back or forked"


def _read(path: files.FilePath) -> Iterator[_Claim]:
    if files.is_folder(path) or is_zipfile(path):
        with open_package(last_package(path)) as package, checking(str(path), Malformed):
            yield _claim(str(path), package.last_checkpoint())
        return
    if not (lines := files.read_lines(path)):
        raise Malformed(f"{path} is empty; omit it if no reply has acknowledged an entry yet")
    for number, line in lines:
        location = f"{path} line {number}"
        with checking(location, Malformed):
            fields = canonical.parse_object(line, "a checkpoint or a reply's record")
            if "checkpoint" not in fields:
                yield _claim(location, Signed.from_json(line))
                continue
            record = canonical.convert(fields, Acknowledgement, "the record")
        with checking(location):
            yield _claim(location, record.proven(), f"the kernel acknowledged entry {record.log_index}")


def _claim(location: str, signed: Signed, description: str | None = None) -> _Claim:
    checkpoint = Checkpoint.read(signed.body)
    return _Claim(
        location, signed, checkpoint, description or f"the kernel signed a log of size {checkpoint.size}"
    )
