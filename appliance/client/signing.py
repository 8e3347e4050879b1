"""Functions with which principals sign mandates and publishers sign policy bundles, offline."""

import secrets
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from appliance.client.mandates import consent_claims
from appliance.client.results import SovereignObject, require_object
from attestation.encoding import canonical, ids, jose
from attestation.encoding.files import normalise_newlines
from attestation.encoding.keys import Jwk, Signer
from attestation.records.governance.bundle import PROHIBITIONS, Bundle, CapProfile
from attestation.records.governance.consent import ConsentScope
from attestation.records.governance.mandate import TYP, Mandate
from attestation.rules.declarations import parse_declaration
from attestation.rules.policies.vocabulary import declared_by


def issue_mandate(
    principal_key: Signer,
    target: SovereignObject,
    *,
    agent_id: str,
    agent_key: Ed25519PublicKey,
    actions: Sequence[str],
    lifetime: timedelta,
    ceiling: int = 3,
    not_before: datetime | None = None,
    permitted_states: Sequence[str] | None = None,
    permitted_phases: Sequence[str] | None = None,
    mission_ref: str | None = None,
    wid: str | None = None,
    zone_b_read: bool = False,
    zone_b_write: bool = False,
    max_delegation_depth: int | None = None,
    consent_scope: ConsentScope | None = None,
    purpose_code: Sequence[str] | None = None,
) -> str:
    """
    Signs a root mandate for the object `target` with its principal's key, and returns the Mandate JWT.

    This function works offline. The mandate takes effect only after `Client.bind_mandate`, and only at the
    object's kernel.

    - `target` is the result of `Client.create_object` or `Client.get_object`. An id raises `TypeError`.
    - `agent_id` and `agent_key` are the party id and the registered public key of the agent.
    - `actions` are the Cedar actions that the agent may request.
    - `lifetime` counts from `not_before`, or from now if that is None.
    - `ceiling` is the `mandate_ceiling` claim: the highest conformance level (1, 2 or 3) of a kernel that may
      accept the mandate. Leave it at 3. Every soos-gec kernel denies a mandate with a lower ceiling, even a
      kernel whose hardware reaches only Level 2.
    - `wid` is the agent's workload id. By default, it is derived from `agent_id`.

    The other arguments have the same meaning as the fields of `Grant`. Raises `Malformed` if a value is not
    valid in a mandate.
    """
    require_object(target)
    now = datetime.now(UTC)
    claims = {
        "iss": target.human_principal_id,
        "sub": agent_id,
        "aud": target.gec_id,
        "jti": ids.uuid7(now, secrets.token_bytes(10)),
        "iat": int(now.timestamp()),
        "nbf": int(not_before.timestamp()) if not_before else None,
        "exp": int(((not_before or now) + lifetime).timestamp()),
        "wid": wid or ids.workload_id(agent_id),
        "cnf": {"jwk": Jwk.of(agent_key)},
        "so_id": target.so_id,
        "so_type_id": target.so_type_id,
        "human_principal_id": target.human_principal_id,
        "cedar_actions": actions,
        "mandate_ceiling": ceiling,
        "permitted_states": permitted_states,
        "permitted_phases": permitted_phases,
        "mission_ref": mission_ref,
        "zone_b_read": zone_b_read,
        "zone_b_write": zone_b_write,
        "max_delegation_depth": max_delegation_depth,
        **consent_claims(consent_scope, purpose_code),
    }
    return jose.sign(canonical.convert(claims, Mandate, "the mandate"), principal_key, TYP)


def sign_policy(
    publishers: Sequence[Signer],
    *,
    profile_id: str,
    serial: int,
    policy_sets: Mapping[str, str],
    action_labels: Mapping[str, Sequence[str]] | None = None,
    prohibitions: str | None = None,
    clearances: Sequence[Mapping[str, object]] = (),
    rationales: Mapping[str, str] | None = None,
    types: Sequence[str] = (),
    countersigners: Sequence[Signer] = (),
    tools: Mapping[str, Mapping[str, object]] | None = None,
    groups: Sequence[str] = (),
    counters: Mapping[str, Mapping[str, object]] | None = None,
    time_zone: str | None = None,
    pause: Mapping[str, object] | None = None,
    approvals: Mapping[str, Mapping[str, object]] | None = None,
    display: Mapping[str, Mapping[str, object]] | None = None,
    held_calls: Mapping[str, object] | None = None,
    consent: Mapping[str, Mapping[str, object]] | None = None,
) -> str:
    """
    Builds and signs a policy bundle offline, and returns the JSON text that `Client.load_policy` takes.

    - `publishers` are the signing keys. A kernel requires at least two of its three publishers.
    - `profile_id` is the bundle's name, and `serial` must be higher than that of the bundle in force.
    - `policy_sets` maps each `cedar_policy_set_uri` to its Cedar text.
    - `action_labels` maps an action to the built-in (Tier 0) classes of prohibition that forbid it.
    - `prohibitions` is the Cedar text of the bundle's own prohibitions.
    - `clearances` are exemptions from classes of prohibition.
    - `rationales` maps a policy's `@prd_id` to the explanation that a human sees in an escalation.
    - `types` are the JSON declarations of types that the policies refer to but that are not registered yet.
    - `countersigners` are the keys of an operator and an auditor. Both are required if the bundle has
      clearances, or prohibitions that come from law (Tier 1).
    - `tools` is the tool catalogue, with the same keys as in bundle.toml.
    - `groups` are the names of the groups that the policies refer to.
    - `counters`, `time_zone`, `pause`, `approvals`, `display`, `held_calls` and `consent` are as in
      bundle.toml.

    Raises `Malformed` if the arguments do not form a valid bundle.
    """
    given = {**policy_sets, **({PROHIBITIONS: prohibitions} if prohibitions else {})}
    sets = canonical.convert(given, dict[str, str], "the policy sets")
    fields = {
        "version": 1,
        "cap_profile_id": profile_id,
        "serial": serial,
        "policy_sets": {name: normalise_newlines(text) for name, text in sets.items()},
        "action_labels": action_labels or {},
        "clearances": clearances,
        "tools": tools or {},
        "groups": groups,
        "counters": counters or {},
        "time_zone": time_zone,
        "pause": pause,
        "held_calls": held_calls,
        "consent": consent or {},
        "approvals": approvals or {},
        "display": display or {},
        "rationales": rationales or {},
        "declared_names": declared_by(map(parse_declaration, types), {}) if types else {},
    }
    profile = canonical.convert(fields, CapProfile, "the policy bundle").with_time_zone_rules()
    signatures = tuple(map(profile.sign, publishers)), tuple(map(profile.countersign, countersigners))
    return canonical.encode(Bundle(profile, *signatures)).decode()
