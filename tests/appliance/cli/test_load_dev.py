"""Tests `gec policy load-dev`. The payments guide runs it against a real `gec dev`."""

import json
import shlex
from datetime import timedelta
from pathlib import Path

import pytest

from appliance.client import Grant
from appliance.dev import policy_loading
from appliance.dev.layout import DevFolder, Ready
from attestation.encoding import canonical
from tests.support.commands import offline
from tests.support.manual import first_example
from tests.support.outcomes import denied
from tests.support.prohibitions import prohibition
from tests.support.rig import CHECK, reasoning

pytestmark = pytest.mark.in_memory
ORDER, PLACE = "example/order/1.0", "order:place"


@pytest.fixture(autouse=True)
def starter(own_rig, tmp_path, monkeypatch):
    """Makes build/dev stand for the in-memory kernel, and follows the first steps in docs/policy.md."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(DevFolder, "key", lambda _, name: own_rig.key(name))
    monkeypatch.setattr(policy_loading, "connect", lambda _, __, party: own_rig.connect(own_rig.key(party)))
    (folder := DevFolder(Path("build/dev"))).path.mkdir(parents=True)
    folder.ready.write_bytes(canonical.encode(Ready(own_rig.grpc, own_rig.https, "", "")))
    for line in first_example("policy.md", "sh").splitlines():
        code, text = offline(*shlex.split(line)[1:])
        assert code == 0, text


def load(folder="policy", appliance="build/dev"):
    code, text = offline("policy", "load-dev", folder, "--dir", appliance, "--json")
    return code, json.loads(text)


def edit(name, old, new):
    path = Path("policy", name)
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def order(rig, reference, amount):
    target = rig.principal.create_object(ORDER, {"reference": reference, "amount": amount})
    grant = Grant(agent_id="agent", actions=[PLACE], lifetime=timedelta(hours=1))
    return rig.agent.open_session(rig.principal.mandates.issue(target, grant))


def test_the_starter_folder_loads_as_it_is_written_and_bookings_still_work(own_rig):
    assert order(own_rig, "A", 100).transition(PLACE).new_state == "PLACED"
    with denied("POLICY_DENY"):
        order(own_rig, "B", 0).transition(PLACE)
    assert own_rig.engage()[2].transition(CHECK, reasoning()).new_state == "FEASIBILITY_CHECK"


def test_only_an_edited_folder_is_loaded_again(own_rig):
    with own_rig.unchanged():
        code, report = load()
    assert (code, report["changed"], report["serial"], report["registered"]) == (0, False, 2, [])
    edit("policy.cedar", "<= 0", "<= 100")
    assert load()[1]["serial"] == 3
    with denied("POLICY_DENY"):
        order(own_rig, "A", 100).transition(PLACE)
    edit("bundle.toml", "serial = 1", "serial = 9")
    report, policy = load()[1], own_rig.log.state.policy.get()
    assert (report["cap_profile_hash"], policy.profile.serial) == (policy.hash, 9)


def test_an_edited_type_is_refused_until_it_has_new_names(own_rig):
    edit(
        "type.json",
        '"amount": {',
        '"urgent": {"type": "boolean", "required": false, "personal_data": false}, "amount": {',
    )
    with own_rig.unchanged():
        code, report = load()
    assert (code, f"differs from the registered type {ORDER}" in report["reason"]) == (1, True)
    for name in "type.json", "bundle.toml":
        edit(name, ORDER, "example/order/1.1")
        edit(name, "policy:orders", "policy:orders-1.1")
    code, report = load()
    assert (code, report["registered"], report["without_policy"]) == (0, ["example/order/1.1"], [ORDER])
    with denied("POLICY_DENY"):
        order(own_rig, "A", 100).transition(PLACE)


def test_another_folder_loads_although_a_registered_type_needs_a_group():
    declaration = json.loads(first_example("objects.md", "json"))
    declaration["state_machine"]["transitions"][0] |= {"requires_hem": True, "approval": {"group": "finance"}}
    (folder := Path("expenses")).mkdir()
    (folder / "type.json").write_text(json.dumps(declaration))
    (folder / "all.cedar").write_text('permit (principal, action == Action::"expense:pay", resource);')
    (folder / "bundle.toml").write_text(
        'version = 1\ncap_profile_id = "expenses"\nserial = 1\ntypes = ["type.json"]\ngroups = ["finance"]\n'
        'policy_sets = { "urn:acme:policy:expense" = ["all.cedar"] }\n'
    )
    assert load(folder)[1]["without_policy"] == [ORDER]
    assert load()[1]["without_policy"] == ["acme/expense/1.0"]


def test_a_tier_1_prohibition_is_countersigned(own_rig):
    Path("policy/law.cedar").write_text(prohibition("1", PLACE))
    edit("bundle.toml", "tests = ", 'prohibitions = ["law.cedar"]\ntests = ')
    assert load()[0] == 0
    with denied("TIER_1_DENY"):
        order(own_rig, "A", 100).transition(PLACE)


def test_an_invalid_folder_or_a_stopped_appliance_changes_nothing(own_rig):
    with own_rig.unchanged():
        code, report = load(appliance="elsewhere")
        assert (code, "run `gec dev --dir" in report["reason"], Path("elsewhere").exists()) == (
            2,
            True,
            False,
        )
        edit("policy.cedar", "zone_a.amount", "zone_a.amuont")
        code, report = load()
        assert (code, "amuont" in report["reason"]) == (1, True)
