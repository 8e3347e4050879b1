"""The OCSF events pass the JSON Schema that a third party generates from the framework's own schema."""

import json

import pytest
from jsonschema import Draft202012Validator
from ocsf_json_schema import OcsfJsonSchemaEmbedded, get_ocsf_schema

from attestation.audit.view.decisions import DecisionView
from attestation.audit.view.ocsf import CLASS_UID, OCSF_VERSION, as_ocsf
from tests.support.commands import gec


@pytest.fixture(scope="module")
def framework():
    return get_ocsf_schema(version=OCSF_VERSION)


@pytest.fixture(scope="module")
def validator(framework):
    schemas = OcsfJsonSchemaEmbedded(framework)
    name = schemas.lookup_class_name_from_uid(CLASS_UID)
    return Draft202012Validator(schemas.get_class_schema(name, ["security_control"]))


@pytest.fixture(scope="module")
def events(demo):
    words = demo.folder / "audit", "--trust", demo.trust, "--allow-simulated", "--format", "ocsf"
    return [json.loads(line) for line in gec("audit", "query", *words).stdout.splitlines()]


def test_every_event_of_the_demo_passes_the_schema(validator, events):
    assert {each["action"] for each in events} == {"Allowed", "Denied", "Held"}
    assert len({each["unmapped"]["kind"] for each in events}) >= 6
    assert [error.message for each in events for error in validator.iter_errors(each)] == []


def test_each_caption_is_that_of_its_id(framework, events):
    attributes = framework["classes"]["api_activity"]["attributes"]
    for event in events:
        for name in "action", "disposition", "severity", "status", "activity":
            number, caption = event[f"{name}_id"], event.get(name) or event[f"{name}_name"]
            assert number == 99 or attributes[f"{name}_id"]["enum"][str(number)]["caption"] == caption


@pytest.mark.parametrize(
    "change",
    [{"class_uid": 3002}, {"disposition_id": 77}, {"time": "today"}, {"actor": {}}, {"approvers": []}],
    ids=str,
)
def test_the_schema_refuses_a_wrong_event(validator, events, change):
    assert not validator.is_valid(events[0] | change)


@pytest.mark.in_memory
def test_a_call_with_an_unknown_outcome_is_allowed_and_has_no_success(validator, wired_bank):
    wired_bank.uncertain()
    view, log = DecisionView(), wired_bank.rig.log
    rows = [row for index in range(log.durable_size) for row in view.note(log.entry(index))]
    found = [as_ocsf(row) for row in (*rows, *view.unfinished()) if row.call_id]
    assert [(each["action"], each["status"]) for each in found] == [("Allowed", "Unknown")] * 2
    assert all(map(validator.is_valid, found))
