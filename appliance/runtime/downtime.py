"""Works out how long the kernel can have been stopped, and so which times are plausible when it starts."""

import secrets
from datetime import datetime, timedelta

from appliance.custody.tpm import Tpm
from appliance.ledger.clock import TOLERANCE, TPM_ERROR, KernelClock, Window
from appliance.ledger.log import Log
from attestation.encoding import base64url, times
from attestation.errors import FailedPrecondition
from attestation.platforms.tpm_structures import parse_quote
from attestation.records.events import ManifestIssued
from attestation.records.events.base import MANIFESTS
from attestation.records.identity.certificate import Certificate, read_certificate
from attestation.records.identity.evidence import Evidence
from attestation.records.identity.manifest import SignedManifest
from attestation.records.identity.recovery import Recovery
from attestation.records.log.entry import Entry

# The longest time without power that needs no confirmation. It covers a long weekend.
MAX_DOWNTIME = timedelta(days=4)
# The owner of a TPM can set its clock forward, also beyond the range of a date. This is over 100 years.
MAX_MILLISECONDS = 1 << 42


def start_clock(
    clock: KernelClock, log: Log, tpm: Tpm, certificate: Certificate, recovery: str | None
) -> None:
    """Starts the clock from a verified log. `recovery` is the verified recovery record, if there is one."""
    if (last_entry := log.chain.last_time) is None:
        return
    check_not_postdated(last_entry, certificate, clock.now())
    manifest = log.entry(log.index.of(MANIFESTS, range(log.durable_size))[-1])
    clock.start(plausible_times(last_entry, manifest, tpm, certificate, recovery), last_entry)


def plausible_times(
    last_entry: datetime, manifest: Entry, tpm: Tpm, certificate: Certificate, recovery: str | None
) -> Window:
    """
    Returns the window for the system clock. `manifest` is the log's last manifest entry.

    A certificate or a recovery record that is newer than the log is the operator's statement of the time.
    """
    earliest, latest = _by_tpm(last_entry, manifest, tpm)
    stated = max([certificate.not_before, *([Recovery.read(recovery).issued_at] if recovery else [])])
    if stated > last_entry:
        return Window(max(earliest, stated), max(latest, stated + MAX_DOWNTIME))
    return Window(earliest, latest)


def check_not_postdated(last_entry: datetime, certificate: Certificate, wall: datetime) -> None:
    """Checks that the log does not end in the future, at a time that the certificate does not cover."""
    if last_entry >= certificate.not_after and last_entry - wall > TOLERANCE:
        raise FailedPrecondition(postdated(last_entry, certificate, wall))


def postdated(last_entry: datetime, certificate: Certificate, wall: datetime) -> str:
    """Describes a log that ends after the system clock's time, and what to do about it."""
    wait = "wait until that time, or " if last_entry < certificate.not_after else ""
    return (
        f"the log's last entry is dated {times.show(last_entry)}, and the system clock says "
        f"{times.show(wall)}. If the clock is wrong, correct it. If it is right, the entry was dated in the "
        f"future, and a new certificate does not help: {wait}restore a backup from before that entry; "
        "see docs/time.md"
    )


def _by_tpm(last_entry: datetime, manifest: Entry, tpm: Tpm) -> Window:
    """
    Compares the TPM's clock in the manifest's quote with that in a new one.

    Both are quotes because a TPM may disguise its count of resets, in the same way for the same key.
    """
    event, issued_at = manifest.event_as(ManifestIssued), manifest.header.occurred_at
    platform = read_certificate(SignedManifest.read(event.manifest).claims.attestation_certificate).platform
    if platform.attestation_key == base64url.encode(tpm.attestation_key()):
        then = parse_quote(Evidence.from_cmw(event.evidence).quote).clock
        now = parse_quote(tpm.quote(secrets.token_bytes(32))[0]).clock
        # After a loss of power, a TPM's clock goes on from the last value that it saved.
        if then.milliseconds <= now.milliseconds:
            powered = timedelta(milliseconds=min(now.milliseconds - then.milliseconds, MAX_MILLISECONDS))
            earliest = max(last_entry, issued_at + powered * (1 - TPM_ERROR))
            latest = max(last_entry, issued_at + powered * (1 + TPM_ERROR))
            stayed_on = (then.resets, then.restarts) == (now.resets, now.restarts)
            return Window(earliest, latest if stayed_on else latest + MAX_DOWNTIME)
    return Window(last_entry, last_entry + MAX_DOWNTIME)
