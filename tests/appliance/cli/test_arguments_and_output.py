"""Tests how the commands that call a kernel read their arguments, and what they print for a person."""

import json
import os
from contextlib import nullcontext
from datetime import timedelta

import pytest

from appliance import examples
from appliance.cli.remote import duration
from attestation.errors import FailedPrecondition, Malformed
from tests.support.bank import SEND, Bank
from tests.support.commands import gec, offline
from tests.support.outcomes import denied
from tests.support.rollback import confirm_parties, declare_restore

pytestmark = pytest.mark.in_memory


@pytest.fixture
def bank(own_rig):
    return Bank(own_rig, treasurers=2)


@pytest.fixture
def run(own_rig, tmp_path, monkeypatch):
    """Runs a command against the in-memory kernel, as the party of that name."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("attestation.verify.load_trust", lambda _: own_rig.trust)
    monkeypatch.setattr("appliance.client.read_private_key", lambda path: own_rig.key(path.name))
    monkeypatch.setattr("appliance.client.Client", lambda _, __, key, **___: nullcontext(own_rig.client(key)))
    return lambda party, group, name, *words: offline(
        group, name, own_rig.grpc, *words, "--trust", "unused", "--key", party
    )


def test_a_principal_finds_an_object_by_its_reference_and_the_policy_that_denied_it(bank, run):
    bank.load(
        '@id("no-sevens") forbid (principal, action == Action::"payment:send", resource) '
        "when { context.zone_a.amount == 7 };"
    )
    with denied("POLICY_DENY"):
        bank.open(7, reference="PAY-7").transition(SEND)
    so_id, rest = run("principal", "object", "list")[1].split(" ", 1)
    assert rest.startswith(f'{examples.PAYMENT_TYPE_ID} DRAFT reference="PAY-7"')
    assert "POLICY_DENY by no-sevens" in run("principal", "object", "stream", so_id)[1]
    assert '"denial"' not in run("principal", "object", "stream", so_id, "--json")[1]


def test_a_principal_searches_for_a_frozen_object_and_lists_its_suspended_mandate(bank, run):
    bank.hold(reference="PAY-8")
    bank.create(reference="PAY-9")
    for options in ("--search", "pay-8"), ("--frozen",):
        so_id, rest = run("principal", "object", "list", *options)[1].strip().split(" ", 1)
        assert rest == f'{examples.PAYMENT_TYPE_ID} DRAFT reference="PAY-8" (frozen)'
    others = run("principal", "object", "list", "--state", "DRAFT", "--not-frozen")[1]
    assert others.strip().split(" ", 1)[1] == f'{examples.PAYMENT_TYPE_ID} DRAFT reference="PAY-9"'
    declare_restore(bank.rig)
    confirm_parties(bank.rig)
    assert run("principal", "mandate", "list", so_id)[1].startswith("agent SUSPENDED mandate")
    assert '"state": "SUSPENDED"' in run("principal", "mandate", "list", so_id, "--json")[1]


def test_a_duration_can_be_written_as_in_a_bundle():
    assert duration("P30D") == duration("30d") == timedelta(days=30)
    assert duration("PT1H30M") == duration("90m")
    for wrong in "30", "P1M", "-P1D", "P99999999D", "":
        with pytest.raises(Malformed, match="30d or P30D"):
            duration(wrong)


def test_no_repeated_option_is_dropped_silently(bank, run):
    terms = "--type", examples.PAYMENT_TYPE_ID, "--max-objects", 1, "--lifetime", "1d", "--agent", "agent"
    give = "principal", "instruction", "give", *terms, "--action", SEND, "--action", "payment:cancel"
    amount, country = ("--bounds", '{"amount": {"max": 5}}'), ("--bounds", '{"country": {"one_of": ["FR"]}}')
    code, text = run(*give, *amount, *country)
    assert (code, "warning" in text) == (0, False), text
    assert sorted(bank.rig.principal.instructions.list()[-1].bounds) == ["amount", "country"]
    code, text = run(*give, *amount, "--bounds", '{"amount": {"min": 1}}')
    assert (code, "'amount' twice" in text) == (2, True)
    code, text = run(*give, "--max-objects=2")
    assert (code, "warning: --max-objects takes one value" in text) == (0, True)


def test_text_that_the_outputs_encoding_lacks_is_escaped(tmp_path):
    done = gec("policy", "init", tmp_path / "Süd", cold=True, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, r"S\xfcd" in done.stdout) == (0, True), done.stderr


def test_an_approval_without_the_facts_says_how_to_get_them(bank):
    hem_id, escalations = bank.hold()[1], bank.human(1).escalations
    with pytest.raises(FailedPrecondition, match=r"call escalations\.waiting\(\)"):
        escalations.approve(hem_id)
    escalations.waiting()
    escalations.approve(hem_id)
    assert escalations.waiting()[0].approvals_missing == 1


def test_a_repeated_creation_says_that_the_object_exists(bank, run):
    use = "agent", "instruction", "use", bank.instruct(agent="agent"), "--zone-a", json.dumps(bank.fields())
    assert run(*use, "--out", "first.jwt")[1].startswith("The object is created.")
    assert run(*use, "--out", "second.jwt")[1].startswith("The object already exists.")


def test_resuming_names_the_pauses_that_remain(own_rig, run):
    own_rig.operator.pauses.pause("agent", "A fault")
    own_rig.operator.pauses.pause_all("An incident")
    text = run("operator", "agent", "resume", "agent", "--reason", "Fixed")[1]
    assert text.endswith("still in force: every agent OPERATOR An incident")
    assert run("operator", "agent", "resume", "--all", "--reason", "Over") == (0, "The pause has ended.")
