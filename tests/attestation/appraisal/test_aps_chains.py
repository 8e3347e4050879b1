"""Tests files of APS receipts that are correctly signed but invalid."""

import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from attestation.encoding import canonical, dids, times
from attestation.encoding.keys import Jwk
from attestation.errors import Malformed, VerificationError
from attestation.records.aps import claims, envelope_v1, receipts, receipts_v1
from attestation.records.aps.envelope import Envelope
from attestation.verify import verify_aps
from tests.support.listed_kernel import ListedKernel

NOW, MINUTE, DIGEST = datetime(2030, 1, 1, tzinfo=UTC), timedelta(minutes=1), "ab" * 32
AGENT, GATEWAY = Ed25519PrivateKey.generate(), Ed25519PrivateKey.generate()
DID, KEY = dids.did_of(AGENT.public_key()), dids.multibase(Jwk.of(AGENT.public_key()))


def intent_for(*scopes):
    content = claims.Intent(KEY, DIGEST, "look", scopes, DIGEST, "0" * 32, None, DIGEST)
    return receipts.by_agent(content, DID, f"sha256:{DIGEST}", NOW, AGENT)


def after(earlier, content, *, is_v1=True, key=GATEWAY, **references):
    about, at = replace(earlier.references, **references), times.show_exactly(NOW)
    return receipts.by_gateway(content, about, at, earlier.id, key, is_v1=is_v1, valid_until=NOW + MINUTE)


def contest(earlier, disposition):
    return after(earlier, claims.Contest(KEY, "root-decides", disposition, "Why"), is_v1=False, key=AGENT)


def signed_again(receipt, **changes):
    body = envelope_v1.body_of(canonical.to_object(receipt.envelope))
    return replace(receipt, envelope=envelope_v1.sign(body | changes, GATEWAY))


INTENT = intent_for("shop:read")
DECISION = after(INTENT, claims.Decision("allow", None, f"sha256:{DIGEST}", DIGEST, None, None))
ACTION = after(DECISION, claims.Action("success", DIGEST, None))
CLOSED = claims.Completion(DECISION.id, None, "settled")
CALL = INTENT, DECISION, ACTION, after(ACTION, CLOSED)


@pytest.fixture
def verify(tmp_path):
    def run(*given, **options):
        lines = (json.dumps(canonical.to_object(each.envelope)) for each in given)
        (path := tmp_path / "receipts.jsonl").write_text("\n".join(lines))
        return verify_aps(path, at=NOW + 2 * MINUTE, allow_simulated=True, **options)

    return run


def test_a_receipt_must_fit_the_one_before_even_without_that_ones_evidence(verify):
    found = verify(*CALL, contest(DECISION, "open"))
    assert (found.without_evidence, found.untraced) == (3, 0)
    foreign = signed_again(ACTION, evidence_refs=[])
    for words, receipt in (
        ("follows a receipt of another profile", after(foreign, CLOSED)),
        ("not in the envelope that the call's intent chose", after(ACTION, CLOSED, is_v1=False)),
        ("not in the envelope that the call's intent chose", contest(DECISION, "upheld")),
        ("aps:completion cannot follow aps:policy-decision:v1", after(DECISION, CLOSED)),
        ("about a different action", after(ACTION, CLOSED, action_ref=DIGEST)),
    ):
        with pytest.raises(VerificationError, match=f"line 6: .*{words}"):
            verify(*CALL, foreign, receipt)


def test_a_disposition_follows_only_an_open_challenge(verify):
    disposed = contest(challenge := contest(DECISION, "open"), "upheld")
    assert verify(challenge, disposed).receipts == 2
    for receipt in contest(challenge, "open"), contest(disposed, "dismissed"):
        with pytest.raises(VerificationError, match="a disposition must follow a challenge"):
            verify(challenge, disposed, receipt)


def test_a_gateways_receipt_counts_only_if_it_is_dated_before_the_keys_retirement(verify):
    kernel = ListedKernel(GATEWAY, NOW)
    assert verify(*CALL, trust=kernel.retired(NOW)).gateways_trusted
    with pytest.raises(VerificationError, match=r"line 2: the kernel key \w+ was retired"):
        verify(*CALL, trust=kernel.retired(NOW - MINUTE))


def test_a_revocation_of_the_gateways_key_also_covers_receipts_with_an_earlier_date(verify):
    kernel = ListedKernel(GATEWAY, NOW)
    assert verify(*CALL, trust=kernel.revoked(NOW + 3 * MINUTE)).gateways_trusted
    with pytest.raises(VerificationError, match=r"line 2: the key \w+ is revoked"):
        verify(*CALL, trust=kernel.revoked(NOW + MINUTE))


def test_one_path_is_not_taken_for_a_list_of_did_documents(verify, tmp_path):
    for path in tmp_path / "did.json", "did.json":
        with pytest.raises(TypeError, match="must be a list of paths"):
            verify(INTENT, did_documents=path)


def test_a_receipt_must_be_dated_in_utc():
    body = receipts.body(CLOSED, DID, ACTION.references, "2030-01-01T09:00:00+09:00", ACTION.id)
    with pytest.raises(Malformed, match="issued_at must be in UTC"):
        receipts.verified(body | {"receipt_id": DIGEST, "sig": "00" * 64}, claims.Claims)


def test_a_receipt_without_a_signature_must_have_the_later_profile():
    body = receipts.body(CLOSED, DID, ACTION.references, times.show(NOW), ACTION.id)
    with pytest.raises(Malformed, match="must have either `sig` or the profile"):
        receipts.verified(body | {"receipt_id": DIGEST}, claims.Claims)


def test_another_implementations_receipt_must_be_signed_by_its_issuer(verify):
    body = receipts.body(CLOSED, DID, ACTION.references, times.show(NOW)) | {"result": "ok"}
    sound, forged = (replace(ACTION, envelope=Envelope.sign(body, key)) for key in (AGENT, GATEWAY))
    assert verify(sound).foreign == 1
    with pytest.raises(VerificationError, match="does not verify"):
        verify(forged)


def test_a_receipt_has_no_noncharacter_and_its_lists_are_distinct_and_sorted(verify):
    first, second = ({"artifact_type": name, "sha256": DIGEST} for name in "ab")
    assert verify(signed_again(ACTION, evidence_refs=[first, second])).foreign == 1
    for words, changes in (
        ("no Unicode noncharacter", {"subject_agent": f"{DID}\ufdd0"}),
        ("distinct and sorted", {"evidence_refs": [second, first]}),
        ("distinct and sorted", {"evidence_refs": [first, first]}),
    ):
        with pytest.raises(VerificationError, match=words):
            verify(signed_again(ACTION, **changes))


def test_an_intent_cannot_repeat_a_scope():
    with pytest.raises(Malformed, match="a required scope is repeated"):
        intent_for("shop:read", "shop:read")


def test_a_receipt_with_its_evidence_needs_a_valid_signature():
    document = canonical.to_object(INTENT.envelope)
    assert receipts.verified(document, claims.Intent, evidence=INTENT.evidence) == INTENT
    document["signatures"][0]["value"] = AGENT.sign(b"Something else").hex()
    with pytest.raises(VerificationError, match="does not verify"):
        receipts.verified(document, claims.Intent, evidence=INTENT.evidence)


def test_a_receipts_claims_are_not_read_without_its_evidence():
    documents = [canonical.to_object(ACTION.envelope)]
    assert receipts_v1.claims_by_type(documents, [ACTION.evidence]) == {"aps:action": ACTION.evidence}
    with pytest.raises(VerificationError, match="did not send the evidence"):
        receipts_v1.claims_by_type(documents, [DECISION.evidence])


def test_a_receipt_is_narrowed_only_to_its_own_type():
    assert ACTION.narrowed(claims.Action) == ACTION
    with pytest.raises(TypeError, match="is aps:action, not Intent"):
        ACTION.narrowed(claims.Intent)
