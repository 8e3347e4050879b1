"""Follows which attested manifest and which policy bundle each entry was signed under."""

from attestation.appraisal.kernel import AttestedKernel, appraise_kernel
from attestation.appraisal.trust import Trust
from attestation.encoding.digests import sha256
from attestation.errors import VerificationError
from attestation.records.bundle import CapProfile
from attestation.records.checkpoint import Checkpoint
from attestation.records.entry import Entry
from attestation.records.events import BundleUpdated, ManifestIssued, needs_attestation


class Attestations:
    def __init__(self, trust: Trust, allow_simulated: bool) -> None:
        self.kernels: list[AttestedKernel] = []
        self._trust = trust
        self._allow_simulated = allow_simulated
        self._profile: CapProfile | None = None
        self._manifest_due = True

    def follow(self, entry: Entry, checkpoint: Checkpoint) -> None:
        """`checkpoint` is the last one before the entry."""
        event = entry.event
        if isinstance(event, ManifestIssued):
            self._appraise(entry, event, checkpoint)
            return
        if self._manifest_due:
            raise VerificationError(
                "a manifest must come here: the log starts with one, and one follows each bundle"
            )
        kernel = self.kernels[-1]
        if needs_attestation(event):
            kernel.manifest.claims.check_fresh(entry.header.occurred_at)
            kernel.certificate.check_valid(entry.header.occurred_at)
        if isinstance(event, BundleUpdated):
            event.bundle.verify(kernel.certificate.publisher_keys)
            if self._profile and event.bundle.profile.serial <= self._profile.serial:
                raise VerificationError("the policy bundle is not newer than the one that it replaces")
            self._profile, self._manifest_due = event.bundle.profile, True

    def _appraise(self, entry: Entry, event: ManifestIssued, checkpoint: Checkpoint) -> None:
        # The nonce ties the quote to this place in this log.
        nonce = sha256(checkpoint.body)
        at = entry.header.occurred_at
        kernel = appraise_kernel(
            event.manifest, event.evidence, nonce, self._trust, at, self._allow_simulated
        )
        claims = kernel.manifest.claims
        if kernel.kernel_id != entry.header.kernel_id:
            raise VerificationError("the manifest is another kernel's")
        if claims.prior_manifest_hash != (self.kernels[-1].manifest.hash if self.kernels else None):
            raise VerificationError("the manifest does not link to the one before it")
        in_force = (self._profile.hash, self._profile.cedar_policy_hash) if self._profile else (None, None)
        if (claims.cap_profile_hash, claims.cedar_policy_hash) != in_force:
            raise VerificationError("the manifest does not name the policy bundle in force")
        self.kernels.append(kernel)
        self._manifest_due = False
