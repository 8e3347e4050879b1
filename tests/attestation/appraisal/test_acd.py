"""Tests ACD §7.3 on records that the kernel's own key has signed."""

import json
from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from itertools import combinations

import pytest

from appliance.custody.tokens.hsm import HsmKey
from attestation.encoding import jose, times
from attestation.errors import AcdRejected, Malformed, VerificationError
from attestation.records.exchange import acd
from attestation.verify import Requirements, load_trust, verify_acd


@pytest.fixture(scope="module")
def record(rig):
    url = rig.engage()[2].acd_base_uri + acd.WELL_KNOWN_PATH
    return rig.http.get(url, headers={"Accept": acd.MEDIA_TYPE}).json()


def validate(record, trust, **options):
    return verify_acd(
        json.dumps(record, indent=1), trust, **{"jurisdiction": "JP", "allow_simulated": True} | options
    )


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"redress_uri": None}, "redress_uri"),
        ({"key_custody": "tpm"}, "step 1.*key custody differs"),
        ({"agent_xpid": "urn:soos:xpid:uuid:0"}, "step 2"),
        ({"acd_validity_not_after": "2999-01-01T00:00:00Z"}, "more than 30 days"),
        ({"jurisdictions": []}, "step 4"),
        (
            {"prohibition_tier_summary": dict.fromkeys(["tier_0a", "tier_0b", "tier_1", "tier_2"], 0)},
            "step 5",
        ),
        ({"operator_id": "urn:soos:kia:0"}, "step 6"),
    ],
)
def test_a_signed_record_with_a_fault_is_refused(rig, record, fields, words):
    unsigned = {name: value for name, value in record.items() if name != acd.SIGNATURE_FIELD}
    with closing(HsmKey(rig.config.hsm)) as key:
        sound, faulty = (
            jose.seal(unsigned | each, acd.SIGNATURE_FIELD, key, acd.TYP) for each in ({}, fields)
        )
    assert validate(sound, rig.trust).kernel_id == rig.kernel_id
    with pytest.raises(VerificationError, match=words):
        validate(faulty, rig.trust)


def test_the_earlier_of_two_failing_steps_is_reported(rig, record, demo):
    faults = {
        1: {"trust": load_trust(demo.trust)},
        2: {"xpid": "another"},
        3: {"at": times.parse(record["acd_validity_not_after"])},
        4: {"jurisdiction": "US"},
        5: {"cap_profile_ids": ["another"]},
        6: {"operator_ids": ["another"]},
    }
    for first, second in combinations(faults, 2):
        options = {"trust": rig.trust} | faults[first] | faults[second]
        lists = {name: options.pop(name) for name in list(options) if name.endswith("_ids")}
        with pytest.raises(AcdRejected, match=f"^step {first},"):
            validate(record, requirements=Requirements(**lists), **options)
    with pytest.raises(AcdRejected, match=r"^step 6,"):
        validate(record, rig.trust, requirements=Requirements(**faults[6]))


def test_every_field_is_signed(rig, record):
    for name in [*record, "added"]:
        with pytest.raises(VerificationError, match="step 1"):
            validate(record | {name: "edited"}, rig.trust)


def test_a_record_holds_for_its_agent_time_place_and_kernel(rig, record, demo):
    assert validate(record, rig.trust, xpid=record["agent_xpid"])
    early = times.parse(record["acd_validity_not_before"]) - timedelta(seconds=1)
    for options, step in ({"xpid": "another"}, 2), ({"at": early}, 3), ({"jurisdiction": "US"}, 4):
        with pytest.raises(VerificationError, match=f"step {step}"):
            validate(record, rig.trust, **options)
    with pytest.raises(VerificationError, match="step 1"):
        validate(record, load_trust(demo.trust))


def test_a_record_holds_only_from_a_kernel_that_was_certified_then_and_at_that_level(rig, record):
    unsigned = {name: value for name, value in record.items() if name != acd.SIGNATURE_FIELD}
    early = unsigned | {"acd_timestamp": "2001-01-01T00:00:00Z"}
    with pytest.raises(VerificationError, match="certificate is valid from"):
        validate(jose.seal(early, acd.SIGNATURE_FIELD, rig.kernel.backend.signer, acd.TYP), rig.trust)
    with pytest.raises(VerificationError, match="not certified at level 3"):
        validate(record, replace(rig.trust, minimum_level=3))
    with pytest.raises(VerificationError, match="simulated hardware"):
        validate(record, rig.trust, allow_simulated=False)


@pytest.mark.parametrize("demand", [{"max_age": 60}, {"prohibitions": {"tier1": 1}}, {"trust_level": "high"}])
def test_a_demand_that_would_not_mean_what_it_says_is_refused(demand):
    with pytest.raises(Malformed):
        Requirements(**demand)
