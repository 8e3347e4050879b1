"""The GEC Manifest, which is a kernel's signed description of itself (KIA §5)."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal, Self

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from msgspec import Struct

from attestation.encoding import canonical, jose, times
from attestation.encoding.canonical import JsonObject
from attestation.encoding.digests import HexDigest, PrefixedDigest, sha256_hex
from attestation.encoding.keys import Jwk, Signer
from attestation.encoding.times import Time
from attestation.errors import VerificationError
from attestation.records.identity.certificate import KeyCustody, Level
from attestation.records.identity.evidence import PcrIndex, pcr_values
from attestation.records.log.statement import Signing

TYP = "soos-gec-manifest+jws"
SIGNATURE_FIELD = "manifest_signature"
MAX_AGE = timedelta(seconds=86_400)
SIMULATED_HARDWARE, NO_TEE, PIN_NOT_SEALED = "simulated-hardware", "no-tee-report", "pin-not-sealed"
NATIONAL_PROFILE = "national-profile:"
# A rule that an earlier release did not enforce gets a new revision, so that its honest logs still verify.
RULES_REVISION = 4


class PlatformKey(Struct, frozen=True):
    """
    A signing key in the kernel's TPM that can be used only while the PCRs have specified values.

    The TPM structures are in base64url.

    Attributes:
        public: The key's public area (TPMT_PUBLIC).
        pcrs: The PCR values that the key's policy requires, in hex.
        certification: The TPMS_ATTEST structure in which TPM2_Certify certified the key.
        signature: The attestation key's signature (TPMT_SIGNATURE) over `certification`.
    """

    public: str
    pcrs: dict[PcrIndex, HexDigest]
    certification: str
    signature: str

    @property
    def pcr_values(self) -> dict[int, bytes]:
        """Returns `pcrs` with integer indices and binary values."""
        return pcr_values(self.pcrs)


class Manifest(Struct, frozen=True, omit_defaults=True):
    """
    The claims in a kernel's manifest, which is its signed description of itself (KIA §5).

    `loaded_policy_ids`, `cedar_policy_hash`, `cap_profile_id`, `cap_profile_hash` and `ptd_current_version`
    describe the active policy bundle. They are empty or None until one is loaded.

    Attributes:
        kernel_keypair_fingerprint: The fingerprint of the kernel key, which is the kernel's id.
        operator_identity: The fingerprint of the operator's root key.
        attestation_certificate: The operator's certificate for the kernel key, as a compact JWS.
        deployment_timestamp: When the log's first manifest was issued.
        attestation_timestamp: When this manifest was issued.
        hardware_backed: Whether real hardware protects the kernel key. With "tpm" custody, this is true
            only at Level 3.
        deployment_constraints: Labels that qualify the deployment, such as "simulated-hardware".
        conformance_level: The level that the kernel's evidence supports.
        enforced_level: The level whose rules the kernel applies. It is 3, even if `conformance_level` is
            lower.
        ptd_endpoint: The URL of the kernel's Policy Transparency Disclosure (PTD).
        publisher_keys: The fingerprints of the keys that may sign policy bundles.
        tls_key_sha256: The hash of the kernel's TLS public key.
        prior_manifest_hash: The hash of the previous manifest, or None for the first.
        platform_key: The TPM key that cosigns the last checkpoint of an audit package.
        run_key: The public half of a key that the kernel creates at each start and keeps only in memory. That
            key signs the latest stored checkpoint, and the kernel checks the signature at its next start.
            This reveals whether anyone added entries while the kernel was stopped.
        anchor_seconds: The longest interval at which the kernel records the log's size and hash in the TPM.
        signing: "entry" if each entry is signed, or "batch" if only each commit's checkpoint is.
        cluster_witnesses: In a cluster, the keys of the witnesses that must cosign certain entries, such as
            revocations, before the kernel replies. These are the same entries that the kernel records in the
            TPM before it replies.
        key_custody: Where the kernel key is kept. It is None in manifests from releases that had only
            "hsm" custody.
        web_keys_sha256: The hashes of the sealed TLS keys for the kernel's public name: first the key of the
            installed certificate, and then any key that awaits a certificate. These keys are for browsers.
            They are kept across restarts, so a client that attests the kernel must not accept them in place
            of `tls_key_sha256`.
        rules_revision: The revision of the rules that the kernel enforces. From revision 1, they include a
            mandate's `max_delegation_depth`, the counts of denials and escalations across sessions, the
            suspension of parties at a restore, the facts of a held request, the halt of an agent after a
            Tier 0-A attempt, and that no entry is signed outside the certificate's validity. From revision 2,
            a repeated tool call is matched to the call that was held for a human, whose facts have
            `arguments_sha256`. From revision 3, a call's unused approval becomes void if an approver is
            revoked or has their keys replaced. From revision 4, a transfer takes the object's delegations
            along.
    """

    version: Literal[1]
    kernel_keypair_fingerprint: HexDigest
    operator_identity: HexDigest
    attestation_certificate: str
    deployment_timestamp: Time
    attestation_timestamp: Time
    hardware_backed: bool
    deployment_constraints: tuple[str, ...]
    conformance_level: Level
    enforced_level: Level
    kernel_version: str
    loaded_policy_ids: tuple[str, ...]
    cedar_policy_hash: PrefixedDigest | None
    cap_profile_id: str | None
    cap_profile_hash: PrefixedDigest | None
    ptd_current_version: str | None
    ptd_endpoint: str
    xpid_derivation_version: Literal["1.0"]
    publisher_keys: tuple[HexDigest, ...]
    tls_key_sha256: HexDigest
    prior_manifest_hash: HexDigest | None
    platform_key: PlatformKey | None = None
    run_key: Jwk | None = None
    anchor_seconds: int | None = None
    signing: Signing = "entry"
    cluster_witnesses: tuple[str, ...] = ()
    key_custody: KeyCustody | None = None
    rules_revision: int = 0
    web_keys_sha256: tuple[HexDigest, ...] = ()

    def check_fresh(self, at: datetime) -> None:
        """
        Checks that the manifest is fresh at the time `at` (KIA §5.4).

        Raises `VerificationError` if it is more than 24 hours old, or is dated later than clock skew allows.
        """
        age = at - self.attestation_timestamp
        if not -times.CLOCK_SKEW <= age <= MAX_AGE:
            raise VerificationError(
                f"the manifest of {times.show(self.attestation_timestamp)} is "
                f"{'stale' if age > MAX_AGE else 'not yet issued'} at {times.show(at)}"
            )


@dataclass(frozen=True)
class SignedManifest:
    """
    A manifest together with its signature. Creating this object does not verify the signature.

    Attributes:
        document: The JSON object exactly as it was signed, including fields unknown to this release.
        claims: The typed fields of the document.
        hash: The SHA-256 of the document's canonical JSON, in hex.
    """

    document: JsonObject
    claims: Manifest
    hash: str

    @classmethod
    def read(cls, document: JsonObject) -> Self:
        """Parses a signed manifest without verifying it. Raises `Malformed` if it is not a valid manifest."""
        claims = canonical.convert(document, Manifest, "the manifest")
        return cls(document, claims, sha256_hex(canonical.encode(document)))

    @classmethod
    def sign(cls, claims: Manifest, signer: Signer) -> Self:
        """Signs `claims` with the kernel key `signer`, and returns the signed manifest."""
        return cls.read(jose.seal(canonical.to_object(claims), SIGNATURE_FIELD, signer, TYP))

    def verify(self, key: Ed25519PublicKey) -> None:
        """
        Checks that the kernel key `key` signed the manifest.

        Raises `VerificationError` if the signature is invalid, and `Malformed` if it is missing or cannot be
        parsed.
        """
        jose.unseal(self.document, SIGNATURE_FIELD, "the manifest").verify(key, TYP)
