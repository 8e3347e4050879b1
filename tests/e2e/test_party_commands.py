"""Tests the commands for a party's keys, and what audits and transfers make of the changes, on real parts."""

import asyncio
from datetime import UTC, datetime

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance.client import AsyncClient, Role
from attestation.encoding import keys
from attestation.errors import FailedPrecondition, VerificationError
from attestation.rules import party_keys
from attestation.verify import verify_audit
from tests.support.commands import gec, gec_json
from tests.support.faults import patched
from tests.support.peers import kia, siblings
from tests.support.rig import CHECK
from tests.support.rollback import counter
from tests.support.snapshots import check_paging


def test_a_party_changes_and_loses_its_keys_and_every_audit_shows_the_replacement(own_rig, tmp_path):
    rig, trust = own_rig, ("--trust", own_rig.folder.trust, "--allow-simulated")
    made = {name: Ed25519PrivateKey.generate() for name in ("phone", "tablet", "laptop", "found")}
    for name, key in (made | {name: rig.key(name) for name in ("operator", "principal", "agent")}).items():
        (tmp_path / name).write_text(keys.private_pem(key))

    def party(key, command, *arguments, code=0):
        found, report = gec_json("party", command, rig.grpc, *arguments, *trust, "--key", key, cwd=tmp_path)
        assert found == code, report
        return report

    target, _, session = rig.engage()
    session.transition(CHECK)
    phone = party("principal", "add-key", "--new-key", "phone", "--label", "Phone")["fingerprint"]
    tablet = party("tablet", "request-key", "principal", "--label", "Tablet", "--out", "ask")["fingerprint"]
    party("phone", "add-key", "--request", "ask", code=2)
    party("phone", "add-key", "--request", "ask", "--fingerprint", phone, code=1)
    party("phone", "add-key", "--request", "ask", "--fingerprint", tablet)
    party("principal", "rotate-key", "--new-key", "laptop", "--label", "Laptop")
    party("principal", "list", code=1)
    party("tablet", "remove-key", phone, "--reason", "Stolen")
    [own] = party("laptop", "list")["parties"]
    assert [key["label"] for key in own["keys"]] == ["Tablet", "Laptop"]
    text = gec("party", "list", rig.grpc, *trust, "--key", tmp_path / "operator").stdout
    assert ("principal  HUMAN_PRINCIPAL  ACTIVE" in text, tablet in text, phone in text) == (
        True,
        True,
        False,
    )
    deputy = rig.newcomer(Role.OPERATOR)
    anchors = counter(rig)
    deputy.keys.remove(tablet, "Lost", party_id="principal")
    assert counter(rig) > anchors

    found = party("found", "request-key", "agent", "--lost", "A <dead> disk", "--out", "lost")["fingerprint"]
    about = "agent", "--request", "lost", "--fingerprint", found
    party("laptop", "approve-key", *about, "--out", "approval")
    party("operator", "replace-key", *about, "--approval", "approval")
    party("agent", "list", code=1)

    since, unrelated = datetime.now(UTC), rig.newcomer().create_object(target.so_type_id, target.zone_a)
    rig.restart()
    assert check_paging(rig.log, (), tmp_path / "snapshot.db", 4)
    parts = {}, {"so_id": target.so_id}, {"so_id": unrelated.so_id}, {"session_id": session.session_id}
    for number, part in enumerate((*parts, {"since": since}, {"since": target.created_at})):
        rig.auditor.export_audit(path := tmp_path / f"audit-{number}", **part)
        result = verify_audit(path, rig.trust, allow_simulated=True)
        [shown] = result.key_replacements
        assert (shown.party_id, shown.key_fingerprint, shown.second_human_id) == ("agent", found, "principal")
        assert shown.second_human_since == datetime.fromisoformat(own["registered_at"])
    package, page = tmp_path / "audit-2", tmp_path / "report.html"
    report = gec_json("verify", "audit", package, *trust, "--html", page)[1]
    assert [each["second_human_id"] for each in report["key_replacements"]] == ["principal"]
    text = gec("verify", "audit", package, *trust).stdout
    assert ("have replaced a party's keys" in text, found in text) == (True, True)
    assert all(words in page.read_text() for words in ("Replaced keys", found, "A &lt;dead&gt; disk"))

    async def add_replica():
        async with await AsyncClient.connect(
            rig.grpc, rig.trust, made["found"], allow_simulated=True
        ) as agent:
            await agent.keys.add(Ed25519PrivateKey.generate(), label="Replica")
            return await agent.list_parties()

    assert [key.origin for key in asyncio.run(add_replica())[0].keys] == ["replaced", "added"]


def test_an_object_moves_only_to_a_kernel_where_its_parties_have_the_same_keys(make_rig, tmp_path):
    with siblings(make_rig) as (first, second):
        (target, mandate, _), other, key = first.engage(), first.booking(), Ed25519PrivateKey.generate()
        first.principal.keys.rotate(key)
        with pytest.raises(FailedPrecondition, match="principal has other keys"):
            first.operator.move_object(target.so_id, kia(second))
        second.principal.keys.rotate(key)
        first.operator.move_object(target.so_id, kia(second))
        assert second.agent.open_session(mandate).transition(CHECK)
        assert second.audit(tmp_path / "sound").moves
        first.client(key).keys.rotate(Ed25519PrivateKey.generate())
        with patched(party_keys, "check_same_keys", lambda *_: None):
            first.operator.move_object(other.so_id, kia(second))
        assert len(first.audit(tmp_path / "source").moves) == 2
        with pytest.raises(VerificationError, match="principal has other keys"):
            second.audit(tmp_path / "false")
