"""Decides which of a holder's segments to sign for, after it has verified them."""

from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from attestation.audit.archive.holding import VerifiedSegments, verify_segments
from attestation.audit.entry_checks import AuditOptions
from attestation.audit.package import Progress
from attestation.audit.result import AuditedSegment
from attestation.errors import Malformed, VerificationError
from attestation.records.identity.certificate import Certificate


@dataclass(frozen=True)
class SignedSegments:
    """
    The result of `Archive.sign`.

    - `signed`: the segments that this call signed for.
    - `left`: the verified segments that it did not sign for, because they are too recent for `older_than`, or
      because 64 earlier segments are not archived yet. A signer may have at most 64 that are waiting.
    - `simulated` and `warnings`: as in the `AuditResult` of the archive.
    """

    signed: tuple[AuditedSegment, ...]
    left: tuple[AuditedSegment, ...]
    simulated: bool
    warnings: tuple[str, ...]


def verified_for(
    kernel: Certificate,
    folder: Path,
    start: int,
    options: AuditOptions,
    progress: Progress | None,
    *,
    with_nonces: bool,
) -> VerifiedSegments:
    """Verifies the segments from the entry `start` on, and that they are of this kernel's log."""
    if options.state and options.state.resolve().is_relative_to(folder.resolve()):
        raise Malformed(
            f"keep the state outside {folder}: the archive is copied between people, and whoever writes the "
            "state decides what counts as verified"
        )
    found = verify_segments(folder, start, options, progress, with_nonces=with_nonces)
    if all(key.fingerprint != found.result.kernel_id for key in kernel.lineage):
        raise VerificationError(f"{folder} is the archive of another kernel's log")
    return found


def is_due(segment: AuditedSegment, options: AuditOptions, older_than: timedelta | None) -> bool:
    return not older_than or options.at - segment.exported_at >= older_than
