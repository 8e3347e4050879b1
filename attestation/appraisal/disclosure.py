"""A resource provider's validation of an ACD Record (ACD §7.3, §8.1, §9.2)."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, field
from datetime import datetime, timedelta
from typing import Literal, get_args

from attestation.appraisal.certified import appraise_certified, certificate_at
from attestation.appraisal.kernel import AttestedKernel
from attestation.appraisal.platform import check_simulation
from attestation.appraisal.trust import Trust
from attestation.encoding import canonical, ids, jose, times
from attestation.encoding.canonical import JsonObject
from attestation.errors import AcdRejected, Malformed, VerificationError
from attestation.records.exchange import acd, acd_history
from attestation.records.exchange.acd import AcdRecord, TierSummary
from attestation.records.governance.mandate import PresentedMandate
from attestation.records.identity.certificate import Certificate, KeyCustody
from attestation.records.identity.kia_revocation import check_not_revoked
from attestation.records.identity.manifest import NATIONAL_PROFILE
from attestation.rules.policies.prohibitions import TIER_0

TrustLevel = Literal["STANDARD", "ELEVATED", "GOVERNMENT"]
TRUST_LEVELS: tuple[TrustLevel, ...] = get_args(TrustLevel)


@dataclass(frozen=True)
class Requirements:
    """
    A resource provider's requirements for an ACD Record, in addition to its jurisdiction.

    The record must declare all of `regimes`, such as `APPI`, and must be no older than `max_age`.
    `cap_profile_ids`, `cap_profile_hashes` and `operator_ids` list the policy bundles and operators that you
    accept, and an empty list accepts any. `prohibitions` is the minimum number of prohibitions in each tier
    (see `TierSummary`). `covered_actions` maps a built-in (Tier 0) class of prohibition to the minimum number
    of actions that the policy bundle must label with that class. No soos-gec kernel meets the `trust_level`
    "ELEVATED".

    Raises `Malformed` if a field has the wrong type, or specifies an unknown tier, Tier 0 class or trust
    level.
    """

    _: KW_ONLY
    # The regulatory regimes that the record must declare for the provider's jurisdiction.
    regimes: Sequence[str] = ()
    # The minimum number of prohibitions in each tier, such as {"tier_1": 1}. A Tier 0 class counts only if it
    # covers at least one action.
    prohibitions: Mapping[str, int] = field(default_factory=dict)
    # The minimum number of actions that each Tier 0 class must cover, such as {"TERRORIST_FINANCING": 1}.
    covered_actions: Mapping[str, int] = field(default_factory=dict)
    # The accepted policy bundles, by id and by hash.
    cap_profile_ids: Sequence[str] = ()
    cap_profile_hashes: Sequence[str] = ()
    # The accepted operators, as `urn:soos:kia:<fingerprint of the operator's key>`.
    operator_ids: Sequence[str] = ()
    # The required trust level (ACD §8.1). No soos-gec kernel meets "ELEVATED".
    trust_level: TrustLevel = "STANDARD"
    # The maximum age of the record, measured from its `acd_timestamp`.
    max_age: timedelta | None = None

    def __post_init__(self) -> None:
        """Rejects a string in place of a list, or a misspelt tier, which would weaken the requirements."""
        for name in "regimes", "cap_profile_ids", "cap_profile_hashes", "operator_ids":
            canonical.convert(getattr(self, name), list[str], name)
        for name, counts in ("prohibitions", self.prohibitions), ("covered_actions", self.covered_actions):
            canonical.convert(dict(counts) if isinstance(counts, Mapping) else counts, dict[str, int], name)
        if not set(self.covered_actions) <= set(TIER_0):
            raise Malformed(
                f"covered_actions has an unknown class; the classes of Tier 0 are {', '.join(TIER_0)}"
            )
        if not isinstance(self.max_age, timedelta | None):
            raise Malformed("max_age must be a timedelta")
        if not set(self.prohibitions) <= set(TierSummary.__struct_fields__):
            raise Malformed(
                f"prohibitions has an unknown tier; the tiers are {', '.join(TierSummary.__struct_fields__)}"
            )
        if self.trust_level not in TRUST_LEVELS:
            raise Malformed(f"trust_level is unknown; the trust levels are {', '.join(TRUST_LEVELS)}")


@dataclass(frozen=True)
class ValidatedAcd:
    """
    An ACD Record that passed validation.

    - `record`: the parsed record, with the draft's fields as attributes.
    - `text`: the signed record as canonical JSON. This is the form to archive.
    - `simulated`: whether the kernel runs on simulated hardware.
    - `trust_level`: the trust level that the evidence supports (ACD §8.1).
    - `warnings`: warnings from attesting the kernel. There are none unless the kernel was queried directly.
    """

    record: AcdRecord
    text: str
    kernel_id: str
    simulated: bool
    trust_level: TrustLevel = "STANDARD"
    warnings: tuple[str, ...] = ()

    @property
    def key_custody(self) -> KeyCustody:
        """Returns where the kernel's signing key is kept: "hsm" or "tpm"."""
        return self.record.key_custody or "hsm"


@dataclass(frozen=True)
class ValidationContext:
    """The provider's inputs to the validation of one record."""

    trust: Trust
    jurisdiction: str
    xpid: str | None
    allow_simulated: bool
    requirements: Requirements
    mandate: str | None = None
    action: str | None = None
    session_id: str | None = None


def verify_acd(
    record: bytes | str,
    trust: Trust,
    *,
    jurisdiction: str,
    xpid: str | None = None,
    at: datetime | None = None,
    allow_simulated: bool = False,
    requirements: Requirements | None = None,
    mandate: str | None = None,
    action: str | None = None,
    session_id: str | None = None,
) -> ValidatedAcd:
    """
    Validates an ACD Record from one of the trust file's kernels, offline.

    The record must cover `jurisdiction`, which is the provider's jurisdiction code, and meet `requirements`.
    `xpid` is the XPID of the agent that the caller expects. `mandate` is the token that the agent presented,
    and `action` is an action that this mandate must grant. `session_id` is the agent's session that the
    record must have been issued for, and a record of any other session is rejected. `at` is the time of
    verification, by default the current time. A kernel on simulated hardware is accepted only with
    `allow_simulated`.

    Log the record's `acd_session_id` before granting access. Raises `AcdRejected` if a check fails, and
    `Malformed` if `record` is not a JSON object.
    """
    context = ValidationContext(
        trust,
        jurisdiction,
        xpid,
        allow_simulated,
        requirements or Requirements(),
        mandate,
        action,
        session_id,
    )
    return validate(record, context, times.or_now(at), None)


def validate(
    text: bytes | str, context: ValidationContext, at: datetime, queried: AttestedKernel | None
) -> ValidatedAcd:
    """Validates a record from the kernel `queried` or, if that is None, from a kernel in the trust file."""
    document, trust, needs = (
        canonical.parse_object(text, "the ACD Record"),
        context.trust,
        context.requirements,
    )
    with _step("step 1, signature", 3, acd.SIGNATURE_FIELD):
        record, certificate = _check_signature(
            document, [queried.certificate] if queried else trust.serving_kernels
        )
        _check_signer(record, certificate, trust, at)
        simulated = appraise_certified(certificate, trust, record.acd_timestamp, attested=bool(queried))
        simulated |= bool(queried and queried.simulated)
        check_simulation(simulated, context.allow_simulated)
        if (record.key_custody or "hsm") != certificate.custody:
            raise VerificationError("the record's key custody differs from that in the kernel's certificate")
    with _step("step 2, XPID", 1, "agent_xpid", "XPID_MISMATCH"):
        _check_xpid(record, certificate, context.xpid)
    check_current(record, needs, at)
    with _step("step 4, jurisdiction", 1, "jurisdictions"):
        _check_jurisdiction(record, context.jurisdiction, needs.regimes)
    with _step("step 5, prohibitions", 2, "prohibition_tier_summary"):
        _check_tiers(record, needs.prohibitions)
    with _step("step 5, prohibitions", 2, "prohibition_coverage"):
        for name, least in needs.covered_actions.items():
            if (count := (record.prohibition_coverage or {}).get(name, 0)) < least:
                raise VerificationError(
                    f"the record shows {count} actions under {name}, but the minimum is {least}"
                )
    for name, accepted in (
        ("cap_profile_id", needs.cap_profile_ids),
        ("cap_profile_hash", needs.cap_profile_hashes),
    ):
        with _step("step 5, policy", 2, name):
            _check_listed(getattr(record, name), accepted)
    with _step("step 6, operator", 3, "operator_id"):
        if record.operator_id != ids.kia_urn(certificate.operator_key.fingerprint):
            raise VerificationError("operator_id is not the operator who certified the kernel")
        _check_listed(record.operator_id, needs.operator_ids)
    with _step("the trust level", 2, "gec_manifest_ref"):
        # ELEVATED and GOVERNMENT have different requirements, so neither implies the other.
        gap = _why_not_government(queried, trust)
        level: TrustLevel = "STANDARD" if gap else "GOVERNMENT"
        if needs.trust_level not in ("STANDARD", level):
            reason = gap if needs.trust_level == "GOVERNMENT" else "no kernel signs with FROST"
            raise VerificationError(
                f"the available evidence shows {level}, and not {needs.trust_level}: {reason}"
            )
    check_session(record, context.session_id)
    check_binding(record, context.mandate, context.action)
    kernel_id, warnings = certificate.kernel_key.fingerprint, queried.warnings if queried else ()
    return ValidatedAcd(record, canonical.encode(document).decode(), kernel_id, simulated, level, warnings)


def check_current(record: AcdRecord, needs: Requirements, at: datetime) -> None:
    start, end = record.acd_validity_not_before, record.acd_validity_not_after
    with _step("step 3, validity", 1, "acd_validity_not_before"):
        if at < start:
            raise VerificationError(f"the record is not valid before {times.show(start)}")
    with _step("step 3, validity", 1, "acd_validity_not_after", "EXPIRED"):
        if end - start > acd.MAX_VALIDITY:
            raise VerificationError(f"the record claims more than {acd.MAX_VALIDITY.days} days of validity")
        if at >= end:
            raise VerificationError(f"the record expired at {times.show(end)}")
    with _step("step 3, validity", 3, "acd_timestamp", "EXPIRED"):
        if needs.max_age is not None and at - record.acd_timestamp > needs.max_age:
            raise VerificationError(f"the record is older than {needs.max_age}")


def check_session(record: AcdRecord, session_id: str | None) -> None:
    """Checks that the record was issued for the session in which it is shown (§12.4, acd-02)."""
    if session_id is None:
        return
    with _step("the session's binding", 3, "aep_session_id"):
        if record.aep_session_id is None:
            raise VerificationError("the record identifies no session, because an earlier release issued it")
        if record.aep_session_id != session_id:
            raise VerificationError("the record was issued for another session")


def check_binding(record: AcdRecord, mandate: str | None, action: str | None) -> None:
    """
    Checks that the record was issued under this mandate, and that the mandate grants the action (§9.2).

    A provider does not have the principal's key, so the hash in the record authenticates the token.
    """
    if mandate is None and action is None:
        return
    with _step("the mandate's binding", 3, "mjwt_jti"):
        if mandate is None:
            raise VerificationError(
                f"only the agent's mandate can show that it may take {action}, and none was given; "
                "an agent sends it with acd_headers(..., with_mandate=True), and a gateway with acd_mandate"
            )
        presented = PresentedMandate.parse(mandate)
        if (presented.claims.jti, presented.token_hash) != (record.mjwt_jti, record.mjwt_sha256):
            raise VerificationError("the record was not made under this mandate")
    with _step("the mandate's binding", 3, "mandate_scope_type"):
        if (presented.claims.parent_mandate_id is None) != (record.mandate_scope_type == "FULL"):
            raise VerificationError(
                f"the record's scope type is {record.mandate_scope_type}, which does not match the mandate"
            )
        if action is not None and action not in presented.claims.cedar_actions:
            raise VerificationError(f"the mandate does not grant {action}")
        limited = presented.claims.permitted_states, presented.claims.permitted_phases
        if action is not None and (limited != (None, None) or record.hem_status != "ACTIVE"):
            raise VerificationError(
                "the mandate is valid only in some states or phases, or its object awaits a human"
            )
    with _step("the mandate's consent", 3, "withheld_actions"):
        if action in record.withheld_actions:
            raise VerificationError(f"the mandate lacks the data subject's consent for {action}")


@contextmanager
def _step(name: str, layer: int, field_name: str, reason: str = "LAYER_INSPECTION_FAILED") -> Iterator[None]:
    try:
        yield
    except (Malformed, VerificationError) as error:
        rejection = AcdRejected(f"{name}: {error}")
        rejection.failed_layer, rejection.failed_field, rejection.denial_reason = layer, field_name, reason
        raise rejection from error


def _check_signature(document: JsonObject, kernels: Sequence[Certificate]) -> tuple[AcdRecord, Certificate]:
    if acd_history.SIGNATURE_FIELD in document:
        raise VerificationError("this is a disclosure history, which describes the past and grants nothing")
    signature = jose.unseal(document, acd.SIGNATURE_FIELD, "the ACD Record")
    own = [known for known in kernels if known.kernel_key.fingerprint == signature.header.get("kid")]
    if not own:
        raise VerificationError(
            "the record is not signed by a kernel that the trust file lists or that was queried"
        )
    signature.verify(own[0].kernel_key.key, acd.TYP)
    record = canonical.convert(signature.claims, AcdRecord, "the ACD Record")
    return record, certificate_at(own, record.acd_timestamp)


def _check_signer(record: AcdRecord, certificate: Certificate, trust: Trust, at: datetime) -> None:
    certificate.check_valid(record.acd_timestamp)
    # Check at the time of verification, because whoever holds a retired or revoked key can backdate a record.
    trust.check_kernel(certificate, at)
    manifest_hash = record.gec_manifest_ref.rpartition("/")[2]
    check_not_revoked(trust.revocations, certificate.kernel_key.fingerprint, manifest_hash, at)


def _check_xpid(record: AcdRecord, certificate: Certificate, expected: str | None) -> None:
    """
    Checks the XPID against each of the kernel's keys, because a session keeps its XPID after a rotation.
    """
    candidates = (ids.xpid(key.fingerprint, record.xpid_party_hash) for key in certificate.lineage)
    derived = next((each for each in candidates if ids.xpid_urn(each) == record.agent_xpid), None)
    if derived is None:
        raise VerificationError("agent_xpid does not derive from the kernel that signed the record")
    if expected not in (None, derived, record.agent_xpid):
        raise VerificationError(f"the record is about {record.agent_xpid}, not {expected}")


def _check_jurisdiction(record: AcdRecord, code: str, regimes: Sequence[str]) -> None:
    covered = {entry.jurisdiction_code: entry.regulatory_regime for entry in record.jurisdictions}
    if code not in covered:
        raise VerificationError(f"the record covers {', '.join(covered)}, not {code}")
    if missing := [each for each in regimes if each not in covered[code]]:
        raise VerificationError(f"the record does not declare {', '.join(missing)} for {code}")


def _check_tiers(record: AcdRecord, minimums: Mapping[str, int]) -> None:
    """
    Checks the minimum number of prohibitions in each tier.

    Every kernel declares all of Tier 0, so only the Tier 0 classes that cover an action are counted.
    """
    # §12.1: reject a record that is validly signed but declares no prohibitions.
    if record.prohibition_tier_summary.tier_0a < 1:
        raise VerificationError("the record declares 0 prohibitions in tier_0a, but the minimum is 1")
    covering = [TIER_0.get(name) for name, count in (record.prohibition_coverage or {}).items() if count]
    effective = {"tier_0a": covering.count("0A"), "tier_0b": covering.count("0B")}
    for tier, least in minimums.items():
        if (count := effective.get(tier, getattr(record.prohibition_tier_summary, tier))) < least:
            which = " that cover an action" if tier in effective else ""
            raise VerificationError(
                f"the record declares {count} prohibitions in {tier}{which}, but the minimum is {least}"
            )


def _check_listed(value: str, accepted: Sequence[str]) -> None:
    if accepted and value not in accepted:
        raise VerificationError(f"{value} is not among the accepted values")


def _why_not_government(kernel: AttestedKernel | None, trust: Trust) -> str | None:
    """
    Returns the reason why the kernel is not at trust level GOVERNMENT (§8.1), or None if it is.

    GOVERNMENT requires fresh evidence of Level 3 on real hardware, a key in an HSM, and the operator and
    publishers that the provider's trust file lists for the declared national profile. ELEVATED requires FROST
    signing, which no kernel implements.
    """
    if kernel is None:
        return "a record in a file carries no evidence"
    if kernel.level < 3 or kernel.simulated:
        return "the kernel is not at Level 3 on real hardware"
    if kernel.key_custody != "hsm":
        return "the kernel's key is not in an HSM"
    claims = kernel.manifest.claims
    authorized = any(
        f"{NATIONAL_PROFILE}{each.national_profile}" in claims.deployment_constraints
        and (each.operator, each.publishers) == (claims.operator_identity, frozenset(claims.publisher_keys))
        for each in trust.deployment_authorities
    )
    return None if authorized else "no entry of deployment_authorities matches the kernel"
