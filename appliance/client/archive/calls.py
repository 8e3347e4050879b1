"""The calls with which an operator and an auditor let the kernel drop a segment of its log."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from appliance.client.archive import cutting, signing
from appliance.client.archive.signing import SignedSegments
from appliance.client.connection import Connection
from appliance.wire import archive_pb2 as wire
from attestation.appraisal.trust import Trust
from attestation.audit.entry_checks import AuditOptions
from attestation.audit.package import Progress
from attestation.audit.result import AuditedSegment
from attestation.encoding import canonical, times
from attestation.encoding.files import FilePath
from attestation.encoding.keys import Jwk, Signer
from attestation.records.log.segment import HolderRole, Location, SegmentStatement
from attestation.rules.archive.checks import MAX_WAITING


@dataclass(frozen=True)
class SegmentHolder:
    """
    Someone who has signed that it holds a segment, in the `role` `OPERATOR` or `AUDITOR`.

    `party_id` is None for the root key. `location` is the signer's own text, and `log_index` is the entry
    that has the statement.
    """

    role: str
    party_id: str | None
    key_fingerprint: str
    location: str
    signed_at: datetime
    log_index: int


@dataclass(frozen=True)
class SegmentStatus:
    """The entries from `start` to `size` - 1, who holds them, and whether the kernel has archived them."""

    start: int
    size: int
    root_hash: str
    archived: bool
    holders: tuple[SegmentHolder, ...]


@dataclass(frozen=True)
class ArchiveStatus:
    """
    How much of the log is archived.

    - The entries below `archived_size` are archived, and the next segment starts there. The kernel archives a
      segment only after an operator and an auditor have each signed that they hold a copy.
    - Those below `dropped_size` have left the database, except the ones that the kernel still needs.
    - `segments` lists the archived segments in order, and then those not yet archived for which an operator
      or an auditor has signed that it holds a copy.
    - `obstacle` says why the kernel has not yet archived or dropped entries for which both an operator and an
      auditor have signed. Otherwise it is None.
    """

    log_id: str
    log_size: int
    archived_size: int
    dropped_size: int
    segments: tuple[SegmentStatus, ...]
    obstacle: str | None


class Archive:
    """The calls that archive the log, available as `Client.archive`."""

    def __init__(self, connection: Connection, key: Signer, trust: Trust, allow_simulated: bool) -> None:
        self._connection, self._key = connection, key
        self._trust, self._allow_simulated = trust, allow_simulated

    def cut(
        self,
        folder: FilePath,
        *,
        min_entries: int = 1,
        with_nonces: bool = True,
        with_sign_ins: bool | None = None,
    ) -> Path | None:
        """
        Adds an export of the new log entries (a *segment*) to the archive in `folder`, and returns its path.

        Returns None if there are fewer than `min_entries` new entries, or if the new entries record only
        exports and manifests. By default, the segment has the ID tokens of sign-ins if the trust file has
        `identity_providers`.

        Raises `VerificationError` if the kernel's log does not contain the last segment, and
        `FailedPrecondition` if the kernel has archived entries beyond the folder's last segment.
        """
        return cutting.cut(
            self._connection,
            Path(folder),
            self.status().archived_size,
            min_entries=min_entries,
            with_nonces=with_nonces,
            with_sign_ins=bool(self._trust.identity_providers) if with_sign_ins is None else with_sign_ins,
        )

    def sign(
        self,
        folder: FilePath,
        *,
        role: HolderRole,
        state: FilePath | None = None,
        location: str = "",
        older_than: timedelta | None = None,
        with_nonces: bool = True,
        progress: Progress | None = None,
    ) -> SignedSegments:
        """
        Verifies the archive in `folder` against the client's trust file, and then calls `hold` for each
        segment that is not archived and that the caller has not signed for.

        `state` is a file that keeps what was verified, so that a later call needs only the later segments.
        `older_than` leaves out the segments that were cut more recently. For each segment, `progress` is
        called with the number of bytes read so far and the total. Raises `VerificationError`, and signs
        nothing, if any segment fails. Unless `with_nonces` is False, a segment also fails if it has
        transactions with other kernels but was exported without their nonces.
        """
        canonical.convert(location, Location, "the location")
        saved = None if state is None else Path(state)
        options = AuditOptions(self._trust, times.or_now(None), self._allow_simulated, state=saved)
        kernel, start = self._connection.kernel.certificate, self.status().archived_size
        found = signing.verified_for(kernel, Path(folder), start, options, progress, with_nonces=with_nonces)
        # The verification may have taken long, so the kernel is asked again.
        status, own = self.status(), (role, Jwk.of(self._key.public_key()).fingerprint)
        held = {
            (each.start, each.size, each.root_hash)
            for each in status.segments
            if any((holder.role, holder.key_fingerprint) == own for holder in each.holders)
        }
        signed, left = list[AuditedSegment](), list[AuditedSegment]()
        for number, each in enumerate(each for each in found.segments if each.start >= status.archived_size):
            if (each.start, each.size, each.root_hash) in held:
                continue
            if number < MAX_WAITING and signing.is_due(each, options, older_than):
                self.hold(each.start, each.size, each.root_hash, role=role, location=location)
                signed.append(each)
            else:
                left.append(each)
        return SignedSegments(tuple(signed), tuple(left), found.result.simulated, found.warnings)

    def hold(self, start: int, size: int, root_hash: str, *, role: HolderRole, location: str = "") -> int:
        """
        Signs that the caller holds and has verified an export, and returns the statement's log index.

        The export has the entries from `start` to `size` - 1, and its last checkpoint has `root_hash`. This
        call verifies no export, so prefer `sign`.

        Once an operator and an auditor have both signed, the kernel permanently drops the entries. The log
        keeps `location`, which says where the caller keeps its copy.
        """
        fields = {
            "version": 1,
            "log_id": self._connection.kernel.certificate.log_id,
            "segment": {"start": start, "size": size, "root_hash": root_hash},
            "role": role,
            "location": location,
        }
        signed = canonical.convert(fields, SegmentStatement, "the segment statement").sign(self._key)
        return int(self._connection.call(wire.HoldSegmentRequest(signed_statement=signed)).entry.log_index)

    def status(self) -> ArchiveStatus:
        """Returns how much of the log is archived, and who has signed that they hold each segment."""
        reply = self._connection.call(wire.GetArchiveStatusRequest())
        segments = tuple(
            SegmentStatus(
                each.start, each.size, each.root_hash, each.archived, tuple(map(_holder, each.holders))
            )
            for each in reply.segments
        )
        sizes = reply.log_size, reply.archived_size, reply.dropped_size
        return ArchiveStatus(reply.log_id, *sizes, segments, reply.obstacle or None)


def _holder(each: wire.SegmentHolder) -> SegmentHolder:
    return SegmentHolder(
        role=each.role,
        party_id=each.party_id or None,
        key_fingerprint=each.key_fingerprint,
        location=each.location,
        signed_at=each.signed_at.ToDatetime(UTC),
        log_index=each.log_index,
    )
