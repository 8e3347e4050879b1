"""The Policy Transparency Disclosure, which manifests and ACD Records point to."""

from appliance.disclosure.acd import ANONYMOUS, QUERIES_PER_MINUTE
from appliance.disclosure.settings import DisclosureSettings
from appliance.kernel.decision import Draft
from appliance.ledger.quota import Quota
from appliance.ledger.transaction import Transaction
from attestation.encoding import canonical, jose, times
from attestation.encoding.keys import Signer
from attestation.errors import NotFound
from attestation.records import events
from attestation.rules.prohibitions import TIER_0

TYP = "soos-ptd+jws"
SIGNATURE_FIELD = "ptd_signature"
AUTHORITY = "draft-sato-soos-cap"


class PtdIssuer:
    def __init__(self, settings: DisclosureSettings, signer: Signer) -> None:
        self._settings = settings
        self._signer = signer
        self._quota = Quota(QUERIES_PER_MINUTE, "policy queries")

    def answer(self, transaction: Transaction, jurisdiction: str) -> bytes:
        regime = self._settings.jurisdictions.get(jurisdiction)
        if regime is None:
            raise NotFound("the operator declares no such jurisdiction")
        state = transaction.state
        profile, manifest = state.require_policy().profile, state.require_identity().manifest.claims
        self._quota.take(transaction.now)
        version, policy_hash = str(profile.serial), profile.cedar_policy_hash
        transaction.record([Draft(events.PtdQueried(ANONYMOUS, version, policy_hash, transaction.now))])
        prohibitions = [
            {
                "record_id": name,
                "prohibition_class": name,
                "tier": f"TIER_{tier}",
                "jurisdiction": None,
                "authority_ref": AUTHORITY,
                "effective_date": times.show(manifest.deployment_timestamp),
                "review_date": None,
                "disclosure_level": "FULL",
            }
            for name, tier in TIER_0.items()
        ]
        document = {
            "version": 1,
            "ptd_version": version,
            "gec_instance_id": state.kernel_id,
            "cedar_policy_hash": policy_hash,
            "generated_at": times.show(transaction.now),
            "active_prohibitions": prohibitions,
            "deployment_context": {"deployment_constraints": manifest.deployment_constraints},
            "jurisdiction_config": {"jurisdiction_code": jurisdiction, "regulatory_regime": regime},
        }
        return canonical.encode(jose.seal(document, SIGNATURE_FIELD, self._signer, TYP))
