"""The operator's appraisal of a new kernel key. Only a key that passes is certified."""

import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal, Protocol

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from msgspec import Struct
from msgspec.structs import replace

from appliance.custody.export.shadow_approval import ShadowApproval
from attestation.appraisal.checklist import Checklist
from attestation.appraisal.kernel import UNSEALED_PIN
from attestation.appraisal.platform import (
    LEVEL_3_LINKS,
    AppraisalContext,
    AppraisedPlatform,
    appraise_platform,
    check_simulation,
)
from attestation.appraisal.tpm import tpm_id
from attestation.appraisal.trust import Trust
from attestation.encoding import base64url, canonical, times
from attestation.encoding.canonical import JsonObject
from attestation.encoding.keys import Jwk, Signer
from attestation.errors import Malformed, VerificationError
from attestation.records.governance.bundle import PUBLISHERS
from attestation.records.identity.certificate import (
    TPM_ONLY_LEVEL,
    VERSIONS,
    Certificate,
    KeyCustody,
    Level,
    Platform,
)
from attestation.records.identity.evidence import Evidence, binding
from attestation.records.identity.kia_revocation import check_not_revoked
from attestation.records.identity.succession import Handover, verify_succession

POSSESSION_PREFIX = b"soos-gec enrolment 1\x00"


class Application(Struct, frozen=True):
    version: Literal[1]
    kernel_key: Jwk
    succession: tuple[Handover, ...]
    token_is_simulated: bool
    # Both fields cover the binding of the operator's nonce and the key. The signature is in base64url.
    evidence: JsonObject
    signature: str
    key_custody: KeyCustody = "hsm"
    # True if the TPM releases the key, or its token's PIN, only to approved software.
    sealed: bool = True


class Candidate(Protocol):
    """The kernel that is being enrolled. Its responses are untrusted until they have been appraised."""

    def describe(self) -> Platform: ...

    def apply(self, nonce: bytes) -> Application: ...

    def activate(self, credential: bytes, seed: bytes) -> bytes: ...


@dataclass(frozen=True)
class Operator:
    root_key: Signer
    trust: Trust
    publishers: Sequence[Ed25519PublicKey]
    validity: timedelta
    allow_simulated: bool
    # Allows a known kernel to enrol with a different TPM. Its log then needs a recovery record.
    new_tpm: bool = False
    # If set, the candidate is enrolled as a shadow (standby) of the kernel that has this certificate.
    shadow_of: Certificate | None = None
    # True if the candidate is a shadow that is being promoted to primary.
    promoting: bool = False
    # Called with a warning if the TCB status passes only because the trust file explicitly allows it.
    warn: Callable[[str], None] | None = None
    # True if the candidate is a new machine that continues a log, by a recovery or a move.
    succeeding: bool = False
    # Allows secrets to go to a machine of which the trust file pins only the code, and not the whole boot.
    allow_unpinned_boot: bool = False
    # The key store's approval key, which lets a shadow receive sealed Zone B keys.
    approval_key: ec.EllipticCurvePrivateKey | None = None

    def __post_init__(self) -> None:
        if len(self.publishers) != PUBLISHERS or len(set(map(Jwk.of, self.publishers))) != PUBLISHERS:
            raise Malformed(f"enrolment needs {PUBLISHERS} different publisher keys")
        if self.root_key.public_key() not in self.trust.operators:
            raise VerificationError("the root key is not among the trust file's operators")

    def approve_shadow(self, certificate: Certificate) -> str:
        """Returns the shadow approval for a certificate from `enrol`, or "" if there is no approval key."""
        if self.approval_key is None:
            return ""
        if not certificate.shadow_of:
            raise Malformed("--approval-key is for a shadow")
        return canonical.encode(ShadowApproval.sign(certificate, self.approval_key)).decode()

    def appraise(
        self, candidate: Candidate, evidence: Evidence, bound: bytes, now: datetime, *, sealed: bool = True
    ) -> tuple[AppraisedPlatform, Level]:
        context = AppraisalContext(
            self.trust, now, Checklist(), candidate.activate, operator=self.root_key.public_key()
        )
        found = appraise_platform(evidence, candidate.describe(), bound, context)
        check_simulation(found.simulated, self.allow_simulated)
        if self.warn and found.tee and found.tee.warning:
            self.warn(found.tee.warning)
        gaps = [*context.checklist.gaps(*LEVEL_3_LINKS), *([] if sealed else [UNSEALED_PIN])]
        if gaps and self.trust.minimum_level > TPM_ONLY_LEVEL:
            raise VerificationError(
                f"the trust file demands level 3, but the evidence does not meet it: {'; '.join(gaps)}"
            )
        return found, TPM_ONLY_LEVEL if gaps else 3


def enrol(operator: Operator, candidate: Candidate, earlier: Sequence[Certificate], now: datetime) -> str:
    """
    Appraises the candidate and returns its signed attestation certificate.

    `earlier` lists known certificates in addition to those in the trust file. The checks are:

    1. The key is not retired or revoked, and the trust file accepts its custody. A known kernel keeps the
       same TPM, operator, custody and role.
    2. Fresh evidence binds the key and passes the same checks as for any verifier, including credential
       activation.
    3. The token holds the private key.
    """
    trust, root = operator.trust, Jwk.of(operator.root_key.public_key())
    publishers = tuple(Jwk.of(key) for key in operator.publishers)
    application = candidate.apply(nonce := secrets.token_bytes(32))
    key, succession = application.kernel_key, application.succession
    start, claimed = now.replace(microsecond=0) - times.CLOCK_SKEW, candidate.describe()
    custody, end = application.key_custody, start + operator.validity
    certificate = Certificate(
        VERSIONS[custody], root, key, claimed, publishers, start, end, succession, key_custody=custody
    )
    # 1
    trust.check_custody(custody)
    verify_succession(succession, key)
    # Verifiers would trust the earlier key until then.
    if succession and succession[-1].retired_at - now > times.CLOCK_SKEW:
        raise VerificationError(
            f"the handover to this key is dated in the future, {times.show(succession[-1].retired_at)}; "
            "check the clocks of both machines, and see docs/time.md"
        )
    check_not_revoked(trust.revocations, key.fingerprint, None, now)
    certificate = _check_against_known(operator, certificate, [*earlier, *trust.kernels])
    # 2
    challenge = binding(nonce, key.key, None)
    evidence = Evidence.from_cmw(application.evidence)
    found, level = operator.appraise(candidate, evidence, challenge, now, sealed=application.sealed)
    check_simulation(simulated := found.simulated or application.token_is_simulated, operator.allow_simulated)
    # 3
    try:
        key.key.verify(
            base64url.decode(application.signature, "the signature"), POSSESSION_PREFIX + challenge
        )
    except InvalidSignature as error:
        raise VerificationError("the kernel did not sign with the key that is to be certified") from error

    snp_root, tdx_root = (found.tee.other_root, found.tee.tdx_root) if found.tee else (None, None)
    platform = replace(claimed, simulated=simulated, snp_root=snp_root, tdx_root=tdx_root, level=level)
    return replace(certificate, platform=platform).sign(operator.root_key)


def _check_against_known(operator: Operator, new: Certificate, known: Sequence[Certificate]) -> Certificate:
    """
    Checks a new certificate against the known ones.

    Returns it, with `shadow_of` set if the key is a shadow's.
    """
    own = [each for each in known if new.kernel_key in each.lineage]
    same = [*own, *(each for each in known if each.log_id == new.log_id and not each.shadow_of)]
    for each in same:
        _check_continues(each, new)
    followed = {each.shadow_of for each in own}
    if operator.promoting:
        if not (new.succession and new.succession[-1].failover and new.lineage[0] in followed):
            raise VerificationError(
                "no known certificate makes this key a shadow of that log; list it under kernels"
            )
    elif any(each.failover and all(each not in it.succession for it in same) for each in new.succession):
        raise VerificationError("this key claims to have taken over a log, which requires `gec promote`")
    _check_machine_changes(operator, new, same)
    tpms = {tpm_id(each.platform) for each in (own if any(followed) else same)}
    if tpms and not (operator.new_tpm or operator.succeeding) and tpm_id(new.platform) not in tpms:
        raise VerificationError("this kernel key is already enrolled with another TPM")
    if operator.shadow_of:
        _check_can_follow(operator.shadow_of, new)
        followed.add(operator.shadow_of.shadow_of or operator.shadow_of.lineage[0])
        if new.succession or len(followed) > 1:
            raise VerificationError(
                "this key is already enrolled in a different role; a shadow needs a new key"
            )
    return new if new.succession else replace(new, shadow_of=next(filter(None, followed), None))


def _check_machine_changes(operator: Operator, new: Certificate, same: Sequence[Certificate]) -> None:
    """Checks that only `gec recover` and `gec move` certify a new move or recovery."""
    changes = [each for each in new.succession if each.move or each.recovery]
    if not operator.succeeding and any(all(each not in it.succession for it in same) for each in changes):
        raise VerificationError(
            "this key claims to continue another machine's log; list its certificate under kernels"
        )


def _check_can_follow(primary: Certificate, shadow: Certificate) -> None:
    if primary.operator_key != shadow.operator_key:
        raise VerificationError("the kernel to follow has another operator")
    if primary.custody != shadow.custody:
        raise VerificationError(f"the kernel to follow has {primary.custody} custody, so its shadow must too")


def _check_continues(known: Certificate, new: Certificate) -> None:
    if new.succession[: len(known.succession)] != known.succession:
        raise VerificationError("this kernel key is retired, or its certificate lacks a known handover")
    if known.operator_key != new.operator_key:
        raise VerificationError("this kernel key is already enrolled by another operator")
    if known.custody != new.custody:
        raise VerificationError(f"this kernel is already enrolled with {known.custody} custody")
