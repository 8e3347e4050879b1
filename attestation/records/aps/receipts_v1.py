"""
How this project's claims are stated in `aps-receipt-v1`.

The `result` of each stage has fixed members, so the claims are a separate document, the receipt's evidence,
whose hash is in `evidence_refs`. Everything else in the receipt is derived from the same claims.
"""

from collections.abc import Iterable

from attestation.encoding import canonical
from attestation.encoding.canonical import JsonObject
from attestation.encoding.digests import sha256_hex
from attestation.encoding.keys import Jwk
from attestation.errors import VerificationError
from attestation.records.aps import claims, envelope_v1
from attestation.records.aps.envelope import V1, Envelope

ARTIFACT_TYPE = "soos-gec:claims:1"
HELD, TOOL_ERROR, NOT_EXECUTED = "HEM_PENDING", "TOOL_ERROR", "NOT_EXECUTED"
# The revision has no boundary or completion receipt, so those two keep their type and their `result`.
KINDS: dict[str, type[claims.Claims]] = {
    envelope_v1.INTENT: claims.Intent,
    envelope_v1.DECISION: claims.Decision,
    envelope_v1.RESULT: claims.Action,
    claims.Boundary.TYPE: claims.Boundary,
    claims.Completion.TYPE: claims.Completion,
}


def restate(body: JsonObject, content: claims.Claims, valid_until: str | None = None) -> JsonObject:
    """Returns the `aps-receipt-v1` body that says what a body in the -01 envelope says."""
    stated = {name: value for name, value in body.items() if value is not None} | {"profile": V1}
    match content:
        case claims.Intent():
            stated |= _intent(body, content)
        case claims.Decision():
            stated |= _decision(body, content, valid_until)
        case claims.Action():
            stated |= _result(content)
        case _:
            return stated
    return stated | {"evidence_refs": [{"artifact_type": ARTIFACT_TYPE, "sha256": digest_of(body["result"])}]}


def verify(envelope: Envelope, body: JsonObject, content: claims.Claims, key: Jwk) -> None:
    """Checks that the receipt is signed with `key` alone, and is exactly what `restate` gives."""
    own = envelope_v1.check(document := canonical.to_object(envelope))
    if len(document["signatures"]) > 1 or own[0].key_id != envelope_v1.key_id(envelope.issuer, key):
        raise VerificationError("the receipt must have one signature, whose key_id ends in the signing key")
    envelope_v1.check_signature(document, own[0], key)
    expected = restate(body, content, envelope.result.get("valid_until"))
    if differing := [
        name
        for name, value in expected.items()
        if canonical.encode([value]) != canonical.encode([document[name]])
    ]:
        raise VerificationError(f"the receipt does not match its evidence in: {', '.join(differing)}")


def has_evidence(envelope: Envelope) -> bool:
    """Returns whether the receipt is of a type whose claims are a separate document."""
    return envelope.is_v1 and envelope.receipt_type in envelope_v1.STAGES


def digest_of(evidence: JsonObject) -> str:
    return sha256_hex(canonical.encode(evidence))


def evidence_digest(document: JsonObject) -> str | None:
    """Returns the hash of a well-formed receipt's evidence, or None if it has none of ours."""
    if document.get("profile") != V1:
        return None
    own = (each["sha256"] for each in document["evidence_refs"] if each["artifact_type"] == ARTIFACT_TYPE)
    return next(own, None)


def separate(entries: Iterable[JsonObject]) -> tuple[list[JsonObject], list[JsonObject]]:
    """
    Returns the receipts and the evidence in log entries.

    A boundary or completion receipt in `aps-receipt-v1` counts as evidence, because other verifiers do not
    know its type.
    """
    receipts: list[JsonObject] = []
    evidence: list[JsonObject] = []
    for entry in entries:
        receipt = entry["receipt"]
        is_extension = receipt.get("profile") == V1 and receipt["receipt_type"] not in envelope_v1.STAGES
        (evidence if is_extension else receipts).append(receipt)
        if "evidence" in entry:
            evidence.append(entry["evidence"])
    return receipts, evidence


def claims_by_type(receipts: Iterable[JsonObject], evidence: Iterable[JsonObject]) -> dict[str, JsonObject]:
    """Maps the -01 type of each of a call's receipts to its claims, whichever envelope the call uses."""
    documents, found = {digest_of(each): each for each in evidence}, {}
    for receipt in *receipts, *(each for each in documents.values() if "receipt_type" in each):
        if (digest := evidence_digest(receipt)) is None:
            found[receipt["receipt_type"]] = receipt["result"]
        elif digest in documents:
            found[KINDS[receipt["receipt_type"]].TYPE] = documents[digest]
        else:
            raise VerificationError("the kernel did not send the evidence that a receipt refers to")
    return found


def _intent(body: JsonObject, content: claims.Intent) -> JsonObject:
    action_ref = envelope_v1.action_ref(
        agent_id=body["issuer"],
        action_type="mcp:tools/call",
        target=f"soos-gec:{content.aud}#tool={content.tool}",
        payload=str(content.payload_ref),
        scopes=content.scopes,
        at=body["issued_at"],
        nonce=content.nonce,
    )
    result = {"profile": "aps-action-intent-result-v1", "status": "declared"}
    return {"receipt_type": envelope_v1.INTENT, "action_ref": action_ref, "result": result}


def _decision(body: JsonObject, content: claims.Decision, valid_until: str | None) -> JsonObject:
    # The revision has no verdict for an escalation. A held call must not run, so its verdict is `deny`.
    allowed, code = content.verdict == "allow", HELD if content.verdict == "escalate" else content.deny_code
    details = {"deny_code": code, "hem_id": content.hem_id}
    output = {
        "profile": "aps-core-decision-output-v1",
        "verdict": "permit" if allowed else "deny",
        "effective_authority_ref": body["delegation_ref"].removeprefix("sha256:") if allowed else None,
        "constraints": [f"soos-gec:{name}={value}" for name, value in details.items() if value],
        # After this time, the call's outcome counts as unknown.
        "valid_until": valid_until if allowed else None,
    }
    decision_ref = envelope_v1.decision_ref(
        body["action_ref"],
        authority={"delegation_ref": body["delegation_ref"]},
        policy={"cap_profile_hash": content.cap_profile_hash},
        context={"intent": body["prev"], "context_sha256": content.context_sha256},
        output=output,
    )
    return {"receipt_type": envelope_v1.DECISION, "decision_ref": decision_ref, "result": output}


def _result(content: claims.Action) -> JsonObject:
    status, error_code = {
        "success": ("succeeded", None),
        "error": ("failed", TOOL_ERROR),
        "not_executed": ("failed", content.deny_code or NOT_EXECUTED),
        "unknown": ("unknown", None),
    }[content.outcome]
    has_run = content.outcome in ("success", "error")
    result = {
        "profile": "aps-action-result-v1",
        "status": status,
        "effect_ref": envelope_v1.effect_ref({"result_sha256": content.result_sha256}) if has_run else None,
        "error_code": error_code,
    }
    return {"receipt_type": envelope_v1.RESULT, "result": result}
