"""Tests the supporting receipts, and the offline verification of every receipt type."""

import copy
import dataclasses
import json
import time
from contextlib import nullcontext
from datetime import timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance.client import aps
from appliance.wire.passport_pb2 import LodgeReceiptRequest
from attestation.encoding import canonical, times
from attestation.encoding.digests import sha256_hex
from attestation.errors import Denied, Forbidden, Malformed, NotFound, VerificationError
from attestation.records.aps.envelope import Envelope
from attestation.rules.aps import receipt_submission
from attestation.verify import load_trust, verify_aps
from tests.support.commands import gec, gec_json
from tests.support.faults import patched

SEEN = "ab" * 32


def agree(one, other, **what):
    return one.passports.lodge(
        other.passports.countersign(one.passports.propose(one.delegation, other.did, **what))
    )


def signed_again(receipt, key, result=None, **changes):
    body = {name: value for name, value in receipt.items() if name not in ("sig", "receipt_id")} | changes
    return canonical.to_object(Envelope.sign(body | {"result": body["result"] | (result or {})}, key))


@pytest.fixture(scope="module")
def story(tools):
    """Returns an object's receipts, which include every type, and its two agents."""
    helper = (lead := tools.hire()).hire()
    helper.call("pay", amount=5)
    with pytest.raises(Denied) as caught:
        helper.call("wipe")
    agree(lead, helper, interaction_sha256=SEEN)
    agree(lead, helper, resource="dataset-1")
    challenge = helper.passports.contest(caught.value.receipts[1], "I need that tool")
    tools.rig.client(tools.root_key).passports.contest(challenge, "You do not", disposition="dismissed")
    return [*map(json.loads, tools.rig.auditor.passports.receipts(lead.target.so_id))], lead, helper


@pytest.fixture
def verify(tmp_path):
    def run(receipts, *arguments, **options):
        (path := tmp_path / "receipts.jsonl").write_text(
            "".join(f"{json.dumps(each)}\n" for each in receipts)
        )
        return verify_aps(path, *arguments, **options)

    return run


def test_all_six_types_are_entries_and_verify_offline(tools, story, verify, tmp_path):
    found = verify(story[0], tools.rig.trust, allow_simulated=True)
    assert found.by_type == {
        "aps:action-intent": 2,
        "aps:policy-decision": 2,
        "aps:authority-boundary": 2,
        "aps:action": 1,
        "aps:completion": 1,
        "aps:bilateral": 1,
        "aps:custody": 1,
        "aps:contestability": 2,
    }
    assert (found.untraced, found.foreign, found.simulated, len(found.gateways)) == (0, 0, True, 1)
    assert all(each["result"]["proves"] for each in story[0])
    tools.rig.auditor.export_audit(tmp_path / "part", so_id=story[1].target.so_id)
    options = "--trust", tools.rig.folder.trust, "--allow-simulated", "--html", tmp_path / "report.html"
    assert gec_json("verify", "audit", tmp_path / "part", *options)[1]["decisions_replayed"] == 2
    page = (tmp_path / "report.html").read_text()
    assert all(words in page for words in ("tool <bdi>pay", "USD 0.05", "APS_SCOPE", "I need that tool"))


def test_a_change_to_any_member_of_any_receipt_is_refused(story, verify):
    def changed(value):
        if isinstance(value, str):
            return value[:-2] + ("1" if value[-2] == "0" else "0") + value[-1]
        return {**value, "more": 1} if isinstance(value, dict) else ["more"] if value == [] else SEEN

    for receipt in story[0]:
        assert verify([receipt]).receipts == 1
        for name, value in *receipt.items(), ("added", "ab"):
            with pytest.raises(VerificationError, match="line 1"):
                verify([receipt | {name: changed(value)}])


def test_one_receipt_verifies_alone_and_a_gap_is_reported(story, verify):
    intent, *rest = story[0]
    assert (verify(rest).untraced, verify([*rest, intent, intent]).untraced) == (1, 0)
    assert any("missing" in each for each in verify(rest).does_not_prove)


def test_a_well_signed_receipt_must_fit_its_references_and_the_one_before(tools, story, verify):
    (intent, decision, _, action, completion, _, denial, *_), _, helper = story
    kernel, stranger = tools.rig.kernel.backend.signer, Ed25519PrivateKey.generate()
    of_denial = {name: denial[name] for name in ("action_ref", "decision_ref")} | {
        "prev": denial["receipt_id"]
    }
    wrong = {
        "decision_ref is not": signed_again(decision, kernel, {"verdict": "deny"}),
        "needs prev and decision_ref": signed_again(action, kernel, decision_ref=None),
        "about a different action": signed_again(action, kernel, action_ref=SEEN),
        "cannot follow": signed_again(action, kernel, prev=intent["receipt_id"]),
        "was not allowed": signed_again(action, kernel, **of_denial),
        "a different authorization": signed_again(completion, kernel, {"authorized_by": SEEN}),
        "another gateway": signed_again(action, stranger, issuer=aps.did_of(stranger.public_key())),
        "action_ref is not": signed_again(intent, helper.key, {"tool": "other"}),
        "required text of `proves`": signed_again(action, kernel, {"proves": "That all is well."}),
    }
    for words, receipt in wrong.items():
        with pytest.raises(VerificationError, match=words):
            verify([*story[0], receipt])
    body = {name: value for name, value in action.items() if name != "sig"} | {"receipt_id": SEEN}
    with pytest.raises(VerificationError, match="receipt_id"):
        verify([body | {"sig": kernel.sign(canonical.encode(body)).hex()}])
    with pytest.raises(VerificationError, match="after the time of verification"):
        verify([action], at=times.parse(action["issued_at"]) - timedelta(hours=1))


def test_only_a_trust_file_says_whose_gateway_it_is(tools, story, verify, demo):
    assert "anyone can make a DID" in verify(story[0]).does_not_prove[0]
    with pytest.raises(VerificationError, match="simulated hardware"):
        verify(story[0], tools.rig.trust)
    with pytest.raises(VerificationError, match="not among the trust file's kernels"):
        verify(story[0], load_trust(demo.trust), allow_simulated=True)


def test_another_implementations_envelope_is_checked_as_the_draft_defines_it(tools, story, verify):
    key = Ed25519PrivateKey.generate()
    body = {
        name: story[0][0][name] for name in ("subject_agent", "action_ref", "delegation_ref", "issued_at")
    }
    body |= {
        "receipt_type": "x-own",
        "issuer": aps.did_of(key.public_key()),
        "evidence_refs": [],
        "result": "ok",
    }
    foreign = {
        name: value
        for name, value in canonical.to_object(Envelope.sign(body, key)).items()
        if value is not None
    }
    assert verify([foreign]).foreign == 1
    for name in "action_ref", "prev":
        named = body | {name: "sha256:00"}
        named["receipt_id"] = sha256_hex(canonical.encode(named))
        with pytest.raises(VerificationError, match=name):
            verify([named | {"sig": key.sign(canonical.encode(named)).hex()}])
    with pytest.raises(VerificationError, match="not among"):
        verify([foreign], tools.rig.trust, allow_simulated=True)


def test_a_rotated_key_verifies_with_its_did_document_and_only_before_its_retirement(tools, verify, tmp_path):
    agent, new = tools.hire(), Ed25519PrivateKey.generate()
    early, old = json.loads(agent.call().receipts[0]), copy.copy(agent)
    agent.key = new
    agent.passports.rotate(aps.sign_rotation(old.key, new.public_key(), overlap=None))
    late, text = json.loads(agent.call().receipts[0]), agent.passports.resolve(agent.did)
    (document := tmp_path / "did.json").write_text(text)
    with pytest.raises(VerificationError, match="give its DID document"):
        verify([late])
    assert verify([early, late], did_documents=[document]).receipts == 2
    time.sleep(1)
    with pytest.raises(VerificationError, match="was retired"):
        verify([old.intent()], did_documents=[document])
    document.write_text(text.replace("emergency", "planned"))
    with pytest.raises(VerificationError, match="the rotation does not verify"):
        verify([late], did_documents=[document])


def test_a_bilateral_receipt_needs_both_signatures_over_the_same_content(tools):
    helper, outsider = (lead := tools.hire()).hire(), tools.hire()
    draft = lead.passports.propose(lead.delegation, helper.did, interaction_sha256=SEEN)
    agreed = helper.passports.countersign(draft)
    with tools.rig.unchanged():
        for text, words in (
            (agreed.replace(SEEN, "cd" * 32), "counterparty"),
            (outsider.passports.countersign(draft), "not a current key"),
        ):
            with pytest.raises(Forbidden, match=words):
                lead.passports.lodge(text)
        with pytest.raises(Forbidden, match="the issuer itself"):
            agree(lead, lead, interaction_sha256=SEEN)
        with pytest.raises(Forbidden, match="no delegation for the same object"):
            agree(lead, outsider, interaction_sha256=SEEN)
        with pytest.raises(Malformed, match="not the draft"):
            lead.passports.lodge(json.dumps(lead.intent()))
    lead.passports.lodge(agreed)
    with pytest.raises(Forbidden, match="already"):
        lead.passports.lodge(agreed)


def test_custody_passes_only_from_the_agent_that_has_it(tools):
    lead = tools.hire()
    one, other, gone = lead.hire(), lead.hire(), lead.hire()
    lead.passports.revoke(gone.delegation_id, "Gone")
    for giver, taker, has in (one, other, False), (lead, one, True), (lead, other, False), (one, other, True):
        with nullcontext() if has else pytest.raises(Forbidden, match="does not have custody"):
            agree(giver, taker, resource="ledger")
    with pytest.raises(Forbidden, match="holds no delegation"):
        agree(other, gone, resource="ledger")


def test_a_decision_is_challenged_from_its_chain_and_the_root_disposes_once(tools):
    lead, root = tools.hire(), tools.rig.client(tools.root_key).passports
    agent, sibling = lead.hire(), lead.hire()
    result = agent.call()
    with pytest.raises(NotFound):
        sibling.passports.contest(result.receipts[1], "Unfair")
    with pytest.raises(Forbidden, match="a decision is challenged"):
        lead.passports.contest(result.receipts[3], "Not a decision")
    challenge = lead.passports.contest(result.receipts[1], "It should not have looked")
    with pytest.raises(Forbidden, match="only the chain's root"):
        agent.passports.contest(challenge, "I was right", disposition="dismissed")
    disposed = root.contest(challenge, "Agreed", disposition="upheld")
    with pytest.raises(Forbidden, match="only once"):
        root.contest(challenge, "On second thought", disposition="dismissed")
    assert agent.passports.call(result.call_id).receipts == (*result.receipts, challenge, disposed)


def submit(agent, receipt):
    agent.client._call(LodgeReceiptRequest(receipt_json=json.dumps(receipt)))


def test_a_supporting_receipt_needs_a_valid_delegation_and_signers_that_are_not_barred(tools):
    lead = tools.hire()
    barred, revoked = lead.hire(), lead.hire()
    assert all(agree(each, lead, interaction_sha256=SEEN) for each in (barred, revoked))
    tools.rig.operator.passports.record_standing(barred.did, barred=True)
    lead.passports.revoke(revoked.delegation_id, "Gone")
    for issuer, other, words in (lead, barred, "has barred"), (revoked, lead, "is revoked"):
        with pytest.raises(Forbidden, match=words):
            agree(issuer, other, interaction_sha256=SEEN)


def test_only_a_supporting_receipt_under_the_issuers_own_delegation_is_accepted(tools):
    helper = (lead := tools.hire()).hire()
    draft = lead.passports.propose(lead.delegation, helper.did, interaction_sha256=SEEN)
    borrowed = draft.replace(lead.delegation_id, helper.delegation_id)
    with pytest.raises(Forbidden, match="does not hold the delegation"):
        lead.passports.lodge(helper.passports.countersign(borrowed))
    with pytest.raises(Forbidden, match="not a supporting receipt"):
        submit(lead, lead.intent())
    assert lead.passports.lodge(helper.passports.countersign(draft))


def test_a_submitted_receipt_must_be_recent(tools):
    agent = tools.hire()
    challenge = json.loads(agent.passports.contest(agent.call().receipts[1], "Unfair"))

    def dated(minutes):
        at = times.show_exactly(tools.rig.now() + timedelta(minutes=minutes))
        return signed_again(challenge, agent.key, issued_at=at)

    for minutes in -6, 2:
        with pytest.raises(Forbidden, match="too old or dated in the future"):
            submit(agent, dated(minutes))
    submit(agent, dated(-4))


def test_a_challenge_must_match_a_call_in_the_log_and_their_number_is_limited(tools):
    agent = tools.hire()
    receipts = agent.call().receipts
    for name in "receipt_id", "action_ref":
        with pytest.raises(Forbidden, match="does not refer to a call in the log"):
            agent.passports.contest(json.dumps(json.loads(receipts[1]) | {name: SEEN}), "Unfair")
    with patched(receipt_submission, "MAX_RECEIPTS_OF_A_CALL", len(receipts) + 1):
        agent.passports.contest(receipts[1], "Unfair")
        with pytest.raises(Forbidden, match="challenged too often"):
            agent.passports.contest(receipts[1], "Still unfair")


def test_the_command_verifies_the_demos_receipts_and_says_what_they_prove(demo, tmp_path):
    path, edited = demo.folder / "aps-receipts.jsonl", tmp_path / "edited.jsonl"
    text = gec("verify", "aps", path).stdout
    assert ("This proves:" in text, "This does not prove:" in text) == (True, True)
    code, report = gec_json("verify", "aps", path, "--trust", demo.trust, "--allow-simulated")
    assert (code, report["receipts"], report["gateways_trusted"]) == (0, 38, True)
    first = json.dumps(json.loads(path.read_text().splitlines()[0]), indent=2)
    for content, expected in (
        (path.read_text().replace('"6000"', '"60"'), 1),
        (first, 0),
        ("", 2),
        ("{", 2),
        ("[]", 2),
    ):
        edited.write_text(content)
        assert gec_json("verify", "aps", edited)[0] == expected


def test_receipts_need_a_kernel_of_the_level_that_the_trust_file_demands(tools, story, verify):
    with pytest.raises(VerificationError, match="not certified at level 3"):
        verify(story[0], dataclasses.replace(tools.rig.trust, minimum_level=3), allow_simulated=True)
