"""The ACD Record (ACD §6)."""

from datetime import timedelta
from typing import Annotated, Literal

from msgspec import Meta, Struct

from attestation.encoding.canonical import matching
from attestation.encoding.digests import HexDigest, PrefixedDigest
from attestation.encoding.ids import Uuid4
from attestation.encoding.times import Time
from attestation.records.identity.certificate import KeyCustody

TYP = "soos-acd+jws"
SIGNATURE_FIELD = "gec_signature"
MEDIA_TYPE = "application/soos-acd+json"
WELL_KNOWN_PATH = "/.well-known/soos-acd"
MAX_VALIDITY = timedelta(days=30)
# What the failure of each of the kernel's four checks means (ACD §7.4).
CHECK_FAILURES = {
    1: "the kernel's manifest is out of date or revoked",
    2: "the kernel's manifest does not identify the policy bundle that is loaded",
    3: "the kernel's certificate is not valid, or its key is revoked",
    4: "the session is closed, or its agent's authority has expired or is revoked or suspended",
}

JurisdictionCode = Annotated[str, matching(r"^[A-Z]{2}\Z", "two capital letters")]
LiabilityScope = Literal["OPERATOR", "DEPLOYER", "PRINCIPAL_HIERARCHY"]
# The id of a provider that has no certificate. Its address is not used, because that could identify a person
# (ACD §10.3).
ANONYMOUS = "anonymous"

Text = Annotated[str, Meta(min_length=1)]
Uri = Annotated[str, matching(r"^[a-z][a-z0-9+.-]*:[!-~]+\Z", "a URI")]
Count = Annotated[int, Meta(ge=0)]
Layer = Literal[1, 2, 3]
ProviderDenialReason = Literal["LAYER_INSPECTION_FAILED", "EXPIRED", "XPID_MISMATCH"]
DenialReason = Literal["FOUR_CHECK_FAILED", ProviderDenialReason]
CredentialType = Literal["AUDIT_PRINCIPAL", "VERIFIED_EXTERNAL_AUDITOR", "REGULATOR"]
HemStatus = Literal["ACTIVE", "SUSPENDED", "ESCALATION_IN_PROGRESS"]


class Jurisdiction(Struct, frozen=True):
    """
    A jurisdiction that applies to an agent, as listed in an ACD Record.

    `jurisdiction_code` is a two-letter country code, and `regulatory_regime` lists the regulations that apply
    there. `ptd_endpoint` is the URL of the kernel's Policy Transparency Disclosure (PTD).
    """

    jurisdiction_code: JurisdictionCode
    regulatory_regime: tuple[Text, ...]
    ptd_endpoint: Uri


class TierSummary(Struct, frozen=True):
    """
    The number of prohibitions in each tier of the Constitutional AI Protocol (CAP), as in an ACD Record.

    Tiers 0-A and 0-B are built in, and only 0-B allows exemptions (clearances). Tier 1 prohibitions come from
    law, and Tier 2 prohibitions are the operator's own rules.
    """

    tier_0a: Count
    tier_0b: Count
    tier_1: Count
    tier_2: Count


class AcdRecord(Struct, frozen=True, omit_defaults=True):
    """
    The content of an Agent Compliance Disclosure (ACD) Record, without its signature (ACD §6).

    The record states which law, policy, operator and mandate govern an agent. Creating this object verifies
    nothing: use `verify_acd` to get a verified record.

    Attributes:
        acd_session_id: The id of this disclosure, which the kernel's log entries about it also contain.
        agent_xpid: The agent's pseudonym, or cross-principal identifier (XPID).
        cap_profile_id, cap_profile_hash: The id and hash of the policy bundle in force.
        cedar_policy_hash: The hash of the bundle's Cedar policy sets alone.
        gec_manifest_ref: The URL of the kernel's manifest.
        cap_enforcement_attestation: The URL of the kernel's attestation endpoint.
        hem_status: "SUSPENDED" if `suspension_causes` has any cause, "ESCALATION_IN_PROGRESS" if a request
            on the object awaits a human's decision, and otherwise "ACTIVE".
        suspension_causes: What has stopped the session: "PAUSE", "RESTORE" or "INCIDENT".
        withheld_actions: The mandate's actions for which it lacks the data subject's consent.
        human_escalation_path: "AVAILABLE" if the object's principal or one of its designees is able to
            decide.
        human_escalation_endpoint: The URL of the console in which those humans decide, if any is able to.
        aep_session_id: The id of the agent's session. It is None in the records of earlier releases.
        ptd_endpoint: The URL of the kernel's Policy Transparency Disclosure (PTD).
        delegation_chain_depth: The number of delegations between the root mandate and the agent's mandate.
        parent_kernel_id: The identity (`urn:soos:kia:<kernel_id>`) of the kernel that issued a child mandate,
            or None for a root mandate.
        mandate_scope_type: "FULL" for a root mandate, and "SLICE" for a child mandate.
        mjwt_jti, mjwt_sha256: The id of the agent's mandate, and the hash of its token.
        xpid_party_hash: The hash of the agent's registration, from which its XPID is derived.
        cnf_fingerprint: The fingerprint of the agent's key.
        kia_registry_uri: The URL at which to find the kernel's key.
        key_custody: Where the kernel key is kept. None means "hsm".
        prohibition_coverage: For each built-in (Tier 0) class of prohibition, the number of actions and tools
            that the policy bundle labels with that class.
    """

    # Layer 1: legal identity.
    acd_session_id: Uuid4
    agent_xpid: Text
    governing_law: Text
    primary_jurisdiction: JurisdictionCode
    jurisdictions: tuple[Jurisdiction, ...]
    terms_of_use_uri: Uri
    liability_scope: LiabilityScope
    acd_validity_not_before: Time
    acd_validity_not_after: Time
    # Layer 2: constitutional compliance.
    cap_profile_id: Text
    cap_profile_hash: PrefixedDigest
    prohibition_tier_summary: TierSummary
    gec_manifest_ref: Text
    cedar_policy_hash: PrefixedDigest
    cap_enforcement_attestation: Uri
    hem_status: HemStatus
    ptd_endpoint: Uri
    # Layer 3: principal and redress.
    operator_id: Text
    principal_hierarchy_summary: Text
    redress_uri: Uri
    human_escalation_path: Literal["AVAILABLE", "NOT_AVAILABLE"]
    gar_audit_endpoint: Uri
    acd_timestamp: Time
    delegation_chain_depth: Count
    parent_kernel_id: str | None
    mandate_scope_type: Literal["FULL", "SLICE"]
    mjwt_jti: Text
    # The draft does not define `version` or `xpid_party_hash`. The hash lets a provider derive the XPID again
    # from the key that signed the record.
    version: Literal[1]
    xpid_party_hash: HexDigest
    deployer_id: Text | None = None
    # These fields let a provider recognise the agent's own token and key, and find the kernel's key.
    mjwt_sha256: HexDigest | None = None
    cnf_fingerprint: HexDigest | None = None
    kia_registry_uri: Uri | None = None
    # Absent from the records of releases that had only `hsm` custody.
    key_custody: KeyCustody | None = None
    # For each Tier 0 class, the number of actions and tools that the bundle labels with that class.
    prohibition_coverage: dict[str, Count] | None = None
    # acd-02 requires this field, and acd-01 does not have it.
    aep_session_id: Text | None = None
    # `human_escalation_path` cannot contain the endpoint, because providers compare it with its two values.
    human_escalation_endpoint: Uri | None = None
    # The causes are plain text, so that a provider can still read a record that has a new one.
    suspension_causes: tuple[Text, ...] = ()
    # A provider sees neither the bundle nor a withdrawal, so it cannot tell these from the mandate.
    withheld_actions: tuple[Text, ...] = ()


class Verdict(Struct, frozen=True, forbid_unknown_fields=True):
    """A provider's report to the kernel of the result of validating an ACD Record."""

    version: Literal[1]
    outcome: Literal["PASSED", "FAILED"]
    failed_layer: Layer | None = None
    failed_field: str | None = None
    denial_reason: ProviderDenialReason | None = None

    def __post_init__(self) -> None:
        given = [each is not None for each in (self.failed_layer, self.failed_field, self.denial_reason)]
        if given != [self.outcome == "FAILED"] * 3:
            raise ValueError(
                "FAILED needs failed_layer, failed_field and denial_reason, and PASSED takes none"
            )
        # Without this check, a provider could write arbitrary text into the log.
        if self.failed_field not in (None, SIGNATURE_FIELD, *AcdRecord.__struct_fields__):
            raise ValueError("failed_field is not a field of the record")
