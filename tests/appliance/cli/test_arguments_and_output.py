"""Tests how the commands that call a kernel read their arguments, and what they print for a person."""

import os
from contextlib import nullcontext
from datetime import timedelta

import pytest

from appliance import examples
from appliance.cli.remote import duration
from attestation.errors import Malformed
from tests.support.bank import SEND, Bank
from tests.support.commands import gec, offline
from tests.support.outcomes import denied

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
