"""Issues the kernel's manifests, and the evidence behind them."""

from dataclasses import dataclass
from importlib import metadata

from msgspec.structs import replace

from appliance.custody.hsm import HsmKey
from appliance.custody.measurements import Measurements
from appliance.custody.tpm import Tpm
from appliance.kernel.decision import Draft
from appliance.kernel.state import ENFORCED_LEVEL
from appliance.ledger.transaction import Transaction
from attestation.appraisal.kernel import TPM_ONLY_LEVEL
from attestation.encoding import base64url
from attestation.encoding.digests import sha256
from attestation.errors import FailedPrecondition, Unavailable, checking
from attestation.platforms.quote import verify_quote
from attestation.records import events
from attestation.records.certificate import read_certificate, verify_certificate
from attestation.records.evidence import Evidence, Measurement, binding
from attestation.records.manifest import MAX_AGE, SIMULATED_HARDWARE, Manifest, SignedManifest

RENEW_AFTER = MAX_AGE / 2
NO_TEE = "no-tee-report"


@dataclass(frozen=True)
class Deployment:
    """What the manifest says of this run of the process."""

    certificate: str
    tls_key_hash: str
    ptd_endpoint: str


class Attester:
    def __init__(self, key: HsmKey, tpm: Tpm, measurements: Measurements, deployment: Deployment) -> None:
        self._key = key
        self._measurements = measurements
        self._deployment = deployment
        self._version = metadata.version("soos-gec")
        # Nobody vouches for the operator here: verifiers decide that, and the log holds it fixed.
        operator = read_certificate(deployment.certificate).operator_key.key
        self._certificate = verify_certificate(deployment.certificate, [operator])
        self._attestation_key = tpm.attestation_key()
        if self._certificate.kernel_key.key != key.public_key():
            raise FailedPrecondition("the certificate is for another key than the token's; run `gec enroll`")
        if self._certificate.platform.attestation_key != base64url.encode(self._attestation_key):
            raise FailedPrecondition("the certificate is for another TPM than this machine's")
        self._simulated = self._certificate.platform.simulated or key.simulated or tpm.is_simulated()
        # The manifest that this run signed last. If its commit failed, the log names another.
        self._signed: SignedManifest | None = None

    def current(self, transaction: Transaction) -> SignedManifest:
        """The manifest in force. One is issued first if the last is from another run, policy or half-day."""
        identity, policy = transaction.state.identity.get(), transaction.state.policy.get()
        if (
            identity is None
            or identity.manifest.hash != self._measurements.last_manifest
            or identity.manifest.claims.tls_key_sha256 != self._deployment.tls_key_hash
            or identity.manifest.claims.cap_profile_hash != (policy and policy.hash)
            or transaction.now - identity.manifest.claims.attestation_timestamp >= RENEW_AFTER
        ):
            return self.issue(transaction)
        return identity.manifest

    def check_platform(self) -> None:
        """Any thread may ask."""
        self._measurements.check()

    def evidence(self, nonce: bytes, manifest: SignedManifest) -> Evidence:
        """Any thread may ask. The quote is checked, since bad evidence in the log would fail every audit."""
        bound = binding(nonce, self._key.public_key(), manifest.hash)
        evidence = self._measurements.evidence(bound)
        with checking("the TPM's quote fails the kernel's own check", Unavailable):
            verify_quote(self._attestation_key, evidence.quote, evidence.signature, evidence.pcrs, bound)
        return evidence

    def issue(self, transaction: Transaction) -> SignedManifest:
        self._check_certificate(transaction)
        manifest = self._sign(self._describe(transaction))
        measured = [Measurement("manifest", manifest.hash)]
        if policy_hash := manifest.claims.cap_profile_hash:
            measured.insert(0, Measurement("policy", policy_hash.removeprefix("sha256:")))
        self._measurements.measure(*measured)
        evidence = self.evidence(sha256(transaction.checkpoint.body), manifest)
        transaction.record([Draft(events.ManifestIssued(manifest.document, evidence.to_cmw()))])
        return manifest

    def _sign(self, claims: Manifest) -> SignedManifest:
        """One that was not committed is used again, or each retry would lengthen the runtime log."""
        if self._signed:
            earlier = self._signed.claims.attestation_timestamp
            same = replace(claims, attestation_timestamp=earlier) == self._signed.claims
            if same and claims.attestation_timestamp - earlier < RENEW_AFTER:
                return self._signed
        self._signed = SignedManifest.sign(claims, self._key)
        return self._signed

    def _check_certificate(self, transaction: Transaction) -> None:
        with checking("run `gec enroll` again", Unavailable):
            self._certificate.check_valid(transaction.now)
        # The file is only a claim. Whoever swapped it would otherwise become the operator.
        if identity := transaction.state.identity.get():
            if identity.certificate.operator_key != self._certificate.operator_key:
                raise FailedPrecondition("the certificate is from another operator than the log's")
            if identity.certificate.not_before > self._certificate.not_before:
                raise FailedPrecondition("the certificate is older than the one in the log")

    def _describe(self, transaction: Transaction) -> Manifest:
        state, now = transaction.state, transaction.now
        prior, policy = state.identity.get(), state.policy.get()
        return Manifest(
            version=1,
            kernel_keypair_fingerprint=state.kernel_id,
            operator_identity=self._certificate.operator_key.fingerprint,
            attestation_certificate=self._deployment.certificate,
            deployment_timestamp=prior.manifest.claims.deployment_timestamp if prior else now,
            attestation_timestamp=now,
            hardware_backed=not self._simulated,
            deployment_constraints=(SIMULATED_HARDWARE, NO_TEE) if self._simulated else (NO_TEE,),
            conformance_level=TPM_ONLY_LEVEL,
            enforced_level=ENFORCED_LEVEL,
            kernel_version=self._version,
            loaded_policy_ids=tuple(sorted(policy.profile.policy_sets)) if policy else (),
            cedar_policy_hash=policy.profile.cedar_policy_hash if policy else None,
            cap_profile_id=policy.profile.cap_profile_id if policy else None,
            cap_profile_hash=policy.hash if policy else None,
            ptd_current_version=str(policy.profile.serial) if policy else None,
            ptd_endpoint=self._deployment.ptd_endpoint,
            xpid_derivation_version="1.0",
            publisher_keys=tuple(key.fingerprint for key in self._certificate.publisher_keys),
            tls_key_sha256=self._deployment.tls_key_hash,
            prior_manifest_hash=prior.manifest.hash if prior else None,
        )
