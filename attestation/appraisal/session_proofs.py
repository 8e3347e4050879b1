"""Verification of a proof that an entry is in a Session Block."""

from dataclasses import dataclass
from datetime import datetime

from attestation.appraisal.certified import appraise_all_certified
from attestation.appraisal.platform import check_simulation
from attestation.appraisal.trust import Trust
from attestation.encoding import canonical, times
from attestation.errors import checking
from attestation.records.identity.kia_revocation import check_not_revoked
from attestation.records.log.session_block import SessionProof


@dataclass(frozen=True)
class ProvenEntry:
    """A log entry that `verify_session_proof` has shown to belong to a closed session."""

    log_index: int
    event_type: str
    # The id of the Session Block that covers the entry.
    block_id: str
    # Whether the kernel runs on simulated hardware.
    simulated: bool
    # The signed entry, in the same form as a line of events.jsonl.
    json: str


def verify_session_proof(
    proof: bytes | str, trust: Trust, *, at: datetime | None = None, allow_simulated: bool = False
) -> ProvenEntry:
    """
    Verifies a proof that an entry is in a Session Block signed by one of the trust file's kernels.

    A Session Block is a kernel's signed hash of a closed session's entries. `proof` is the JSON text from
    `Inspections.proof`. `at` is the time at which key revocations are checked, by default the current time. A
    kernel on simulated hardware is accepted only with `allow_simulated`.

    Raises `VerificationError` if a check fails, and `Malformed` if `proof` is not a session proof.
    """
    parsed = canonical.decode(proof, SessionProof, "the proof")
    with checking("the proof"):
        known = [
            each
            for each in trust.serving_kernels
            if parsed.signers[0] in [key.fingerprint for key in each.lineage]
        ]
        entry, block = parsed.verify([key for certificate in known for key in certificate.lineage])
        # Check at the time of verification, because a proof has no receipt and its signer can backdate it.
        for signer in parsed.signers:
            check_not_revoked(trust.revocations, signer, None, times.or_now(at))
            trust.check_not_retired(signer, entry.header.log_index)
        simulated = appraise_all_certified(known, trust, block.closed_at)
        check_simulation(simulated, allow_simulated)
    return ProvenEntry(
        entry.header.log_index, entry.event_type, block.block_id, simulated, entry.signed.to_json()
    )
