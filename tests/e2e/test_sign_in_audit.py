"""An auditor's commands on a log with sign-ins, and a rotation of the kernel's key, on real parts."""

import json
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from tests.support.authority import Authority, with_public_name
from tests.support.bank import Bank
from tests.support.commands import gec, gec_json, offline
from tests.support.rotation import run_rotate, witness
from tests.support.sign_in import approve, sign_out, stand_in_provider, trust_table, without_accounts

RULE = """
@id("two-treasurers")
forbid (principal, action == Action::"payment:send", resource)
when { context.approvers.in_group.treasury < %d };
"""


@pytest.fixture(scope="module")
def paid(make_rig):
    """Provides a kernel on which two people have approved a payment, and are no longer signed in."""
    with (
        stand_in_provider() as provider,
        make_rig(lambda _, config: replace(config, sign_in=provider.settings)) as rig,
    ):
        provider.enable(rig)
        bank = Bank(rig, treasurers=0)
        without_accounts(rig)
        people = [provider.sign_in(rig, subject) for subject in ("first", "second")]
        since, (session, hem_id) = rig.now(), bank.hold()
        approve(people[0], hem_id)
        sign_out(people[0])
        approve(people[1], hem_id)
        rig.operator.sign_in.end(people[1].party_id)
        parts = {
            "log": {},
            "period": {"since": since},
            "object": {"so_id": rig.auditor.get_session(session.session_id).so_id},
        }
        yield SimpleNamespace(rig=rig, provider=provider, ids=[each.party_id for each in people], parts=parts)


@pytest.fixture
def strict(paid, tmp_path):
    (path := tmp_path / "trust.toml").write_text(
        paid.rig.folder.trust.read_text() + trust_table(paid.provider)
    )
    return path


@pytest.mark.parametrize("part", ["log", "period", "object"])
def test_a_query_a_proof_and_the_report_have_the_signed_in_approvers(paid, strict, tmp_path, part):
    paid.rig.auditor.export_audit(package := tmp_path / "audit", with_sign_ins=True, **paid.parts[part])
    given = package, "--trust", strict, "--allow-simulated"
    [row] = gec(
        "audit", "query", *given, "--format=jsonl", "--approver", paid.ids[0], "--outcome=permit"
    ).stdout.splitlines()
    assert json.loads(row)["approvers"] == paid.ids
    # Only a whole log can prove anything.
    for count in (2, 3) if part == "log" else ():
        (rule := tmp_path / "rule.cedar").write_text(RULE % count)
        assert len(gec_json("audit", "prove", *given, "--rule", rule)[1]["matches"]) == count - 2
    assert offline("verify", "audit", *given, "--html", page := tmp_path / "report.html")[0] == 0
    assert [each in page.read_text() for each in (*paid.ids, "Name of")] == [True, True, False]


def test_the_follower_checks_the_tokens_or_says_that_it_does_not(paid, strict, tmp_path):
    def follow(trust, state):
        options = "--trust", trust, "--allow-simulated", "--key", paid.rig.folder.keys / "auditor.pem"
        return gec("audit", "follow", paid.rig.grpc, *options, "--state", tmp_path / state, "--once")

    for _ in range(2):
        unchecked, checked = follow(paid.rig.folder.trust, "unchecked"), follow(strict, "checked")
        assert (unchecked.returncode, "lists no identity_providers" in unchecked.stderr) == (0, True)
        assert (checked.returncode, "sign-ins" in checked.stderr) == (0, False), checked.stderr
        assert checked.stdout == unchecked.stdout
        paid.provider.sign_in(paid.rig, "third")
    assert not list(tmp_path.rglob("sign-ins.jsonl"))


def test_sign_ins_and_the_web_certificate_outlive_a_rotation(own_rig, provider, tmp_path):
    rig, ca = own_rig, Authority(tmp_path)
    rig.config = with_public_name(None, rig.config)
    rig.restart()
    ca.certify(rig.operator)
    bank = Bank(rig, treasurers=0)
    without_accounts(rig)
    first, (_, hem_id) = provider.sign_in(rig, "first"), bank.hold()
    approve(provider.sign_in(rig, "second"), hem_id)
    rig.stop()
    assert run_rotate(rig)["ok"]
    with witness(rig):
        rig.start()
        assert ca.curl(rig.https).returncode == 0
        approve(rig.client(first._key), hem_id)
        assert hem_id not in rig.log.state.pending
        assert provider.sign_in(rig, "first").party_id == first.party_id
        rig.auditor.export_audit(tmp_path / "audit", with_sign_ins=True)
        rig.stop()
    (trust := tmp_path / "trust.toml").write_text(rig.folder.trust.read_text() + trust_table(provider))
    report = gec_json("verify", "audit", tmp_path / "audit", "--trust", trust, "--allow-simulated")[1]
    assert report["sign_ins"]["verified"] == 3


def test_the_people_are_a_table_with_readable_names_and_no_control_characters(paid, strict, tmp_path):
    person = paid.provider.sign_in(paid.rig, "fourth", name="Zo\u00eb\x1b[2J\n\u202e", email="a@bank.example")
    paid.rig.auditor.export_audit(package := tmp_path / "audit", with_sign_ins=True)

    def shown(trust, *more):
        return gec("verify", "audit", package, "--trust", trust, "--allow-simulated", *more).stdout

    heading, *rows = shown(strict, "--people").partition("ID tokens:\n")[2].splitlines()
    assert heading.split() == ["PSEUDONYM", "NAME", "E-MAIL", "SUBJECT"]
    assert rows[-1].split() == [person.party_id, "Zo\u00eb\\x1b[2J\\n\\u202e", "a@bank.example", "fourth"]
    assert "Name of" not in shown(strict)
    assert "no people to show" in shown(paid.rig.folder.trust, "--people")
