"""Verifies a file of APS receipts, offline (APS §5.5)."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from itertools import chain
from os import PathLike

from msgspec.structs import replace

from attestation.appraisal.certified import appraise_certified
from attestation.appraisal.platform import check_simulation
from attestation.appraisal.trust import Trust
from attestation.encoding import canonical, dids, files, times
from attestation.encoding.canonical import JsonObject
from attestation.encoding.keys import Jwk
from attestation.errors import Malformed, VerificationError, checking
from attestation.records.aps import claims, envelope_v1, receipts, receipts_v1
from attestation.records.aps.envelope import WHAT, Envelope, check_intact
from attestation.records.aps.identity import KeyHistory
from attestation.records.aps.receipts import AnyReceipt
from attestation.records.identity.kia_revocation import check_not_revoked

PROVES = (
    "Each receipt was signed by its issuer's key, and has not been changed since.",
    "Where the file has the receipt that another follows, the two are about the same action and decision.",
)
FROM_A_KERNEL = "Each decision and outcome is from a kernel that the trust file lists."
FROM_ANYONE = (
    "That the gateway is a kernel that you trust: anyone can make a DID. Pass a trust file to check this."
)
DOES_NOT_PROVE = (
    "That no receipt is missing. Only the kernel's audit package shows that.",
    "That a delegation was valid and not revoked, or that the policy was applied. The audit checks both.",
    "That the signing key had not been retired, because the signer chooses each timestamp. The audit checks "
    "this against the log.",
    "That the events in a receipt really happened. A receipt is only its issuer's statement.",
)


@dataclass(frozen=True)
class VerifiedReceipts:
    """
    The result of `verify_aps`: what a file of APS receipts contains, and what it proves.

    - `receipts` and `by_type`: the number of distinct receipts, in total and for each `receipt_type`.
    - `gateways`: the DIDs that signed decisions and outcomes.
    - `gateways_trusted`: whether those DIDs were checked against a trust file.
    - `simulated`: whether any gateway runs on simulated hardware. It is None if no trust file was given.
    - `untraced`: the number of receipts whose predecessor is not in the file, so that they do not lead back
      to an intent.
    - `foreign`: the number of receipts from another APS implementation. Only what APS defines is verified.
    - `without_evidence`: the number of soos-gec's receipts in `aps-receipt-v1` whose evidence was not given.
    - `proves` and `does_not_prove`: sentences that say what the verification does and does not establish.
    """

    receipts: int
    by_type: dict[str, int]
    gateways: tuple[str, ...]
    gateways_trusted: bool
    simulated: bool | None
    untraced: int
    foreign: int
    proves: tuple[str, ...]
    does_not_prove: tuple[str, ...]
    without_evidence: int = 0


def verify_aps(
    path: files.FilePath,
    trust: Trust | None = None,
    *,
    did_documents: Iterable[files.FilePath] = (),
    evidence: files.FilePath | None = None,
    at: datetime | None = None,
    allow_simulated: bool = False,
) -> VerifiedReceipts:
    """
    Verifies a file of Agent Passport System (APS) receipts offline.

    Each line has one signed receipt (an *envelope*), in the format of APS revision -01 or in
    `aps-receipt-v1`.

    `did_documents` lists the paths of the DID documents of issuers that have rotated their keys. `evidence`
    is the path of a file with the lines of `Passports.evidence`. `at` is the time of verification, by default
    the current time. Each receipt must pass these checks:

    1. The envelope is well formed, including its `action_ref` and `prev`, and is not dated in the future.
    2. It is signed by the key in its issuer's DID, or by a successor key from a DID document.
    3. Its `receipt_id` matches its content. If it is in soos-gec's own receipt format, its `action_ref` or
       `decision_ref` must also match its content. If `evidence` is given, each of soos-gec's receipts in
       `aps-receipt-v1` must match its evidence there.
    4. If `trust` is given, each receipt from a tool gateway is signed by a kernel that `trust` lists. A
       kernel on simulated hardware is accepted only with `allow_simulated`.
    5. It is consistent with the receipt that it follows, if that receipt is in the file.

    Raises `VerificationError` if a check fails, and `Malformed` if a file cannot be read or is not JSON.
    """
    if isinstance(did_documents, str | PathLike):
        raise TypeError("did_documents must be a list of paths, not a single path")
    documents, stated = _documents(path), None
    if evidence is not None:
        lines = [*_documents(evidence)] if files.read_lines(evidence) else []
        stated = {receipts_v1.digest_of(each): each for _, each in lines}
        documents = chain(documents, (line for line in lines if "receipt_id" in line[1]))
    reader = _Reader(trust, _histories(did_documents), stated, times.or_now(at), allow_simulated)
    found: dict[str, tuple[str, _Checked]] = {}
    for location, document in documents:
        with checking(location):
            checked = reader.verify(document)
        found[checked.envelope.receipt_id] = location, checked
    # 5
    for location, checked in found.values():
        if checked.envelope.prev in found:
            with checking(location):
                _check_follows(checked, found[checked.envelope.prev][1], any_gateway=trust is not None)
    envelopes = [each.envelope for _, each in found.values()]
    return VerifiedReceipts(
        receipts=len(found),
        by_type=dict(Counter(each.receipt_type for each in envelopes)),
        gateways=tuple(sorted(reader.gateways)),
        gateways_trusted=trust is not None,
        simulated=reader.simulated if trust else None,
        untraced=sum(each.prev is not None and each.prev not in found for each in envelopes),
        foreign=sum(not each.is_ours for _, each in found.values()),
        without_evidence=sum(each.is_ours and not each.receipt for _, each in found.values()),
        proves=(*PROVES, FROM_A_KERNEL) if trust else PROVES,
        does_not_prove=DOES_NOT_PROVE if trust else (FROM_ANYONE, *DOES_NOT_PROVE),
    )


@dataclass(frozen=True)
class _Checked:
    envelope: Envelope
    # This is None if the receipt is another implementation's, or if its evidence was not given.
    receipt: AnyReceipt | None
    is_ours: bool

    @property
    def is_by_gateway(self) -> bool:
        if self.receipt:
            return not isinstance(self.receipt.claims, claims.ByParty)
        return not (self.envelope.is_v1 and self.envelope.receipt_type == envelope_v1.INTENT)


class _Reader:
    def __init__(
        self,
        trust: Trust | None,
        histories: dict[str, KeyHistory],
        evidence: dict[str, JsonObject] | None,
        at: datetime,
        allow_simulated: bool,
    ) -> None:
        self._evidence = evidence
        self._trust, self._histories, self._at, self._allow_simulated = trust, histories, at, allow_simulated
        self.gateways: set[str] = set()
        self.simulated, self._appraised = False, set[str]()

    def verify(self, document: JsonObject) -> _Checked:
        # 1
        envelope = canonical.convert(document, Envelope, WHAT)
        if (issued_at := times.parse(envelope.issued_at)) - self._at > times.CLOCK_SKEW:
            raise VerificationError(
                f"the receipt is dated {envelope.issued_at}, after the time of verification"
            )
        # 2 and 3
        receipt, digest = None, None
        if envelope.is_v1:
            self._check_v1(document, issued_at)
            digest = receipts_v1.evidence_digest(document) if receipts_v1.has_evidence(envelope) else None
        if receipts.is_in_profile(envelope):
            receipt = receipts.verified(document, claims.Claims, max_bytes=None)
        elif digest and self._evidence is not None:
            if digest not in self._evidence:
                raise VerificationError(
                    "the receipt's evidence is missing from the evidence file, or has changed"
                )
            receipt = receipts.verified(
                document, claims.Claims, max_bytes=None, evidence=self._evidence[digest]
            )
        elif not envelope.is_v1:
            self._check_foreign(document, dids.normalise(envelope.issuer), issued_at)
        for did, key in receipt.signers if receipt else ():
            self._check_key(did, key, issued_at)
        # 4
        if (checked := _Checked(envelope, receipt, bool(receipt or digest))).is_by_gateway:
            self._check_gateway(dids.normalise(envelope.issuer), issued_at)
        return checked

    def _check_v1(self, document: JsonObject, issued_at: datetime) -> None:
        for signature in envelope_v1.check(document):
            did = dids.normalise(signature.signer)
            if not (keys := self._history(did).named_by(signature.key_id, issued_at)):
                raise VerificationError(
                    f"the key_id is not that of a key that {did} had in force; if that identity has "
                    "rotated its key, give its DID document"
                )
            _check_with_any(keys, partial(envelope_v1.check_signature, document, signature))

    def _history(self, did: str) -> KeyHistory:
        return self._histories.get(did) or KeyHistory.begun(did)

    def _check_key(self, did: str, key: Jwk, issued_at: datetime) -> None:
        history = self._history(did)
        if key not in (each.key for each in history.keys):
            raise VerificationError(
                f"the receipt is not signed by a known key of {did}; if that identity has rotated its key, "
                "give its DID document"
            )
        if key not in history.in_force(issued_at):
            raise VerificationError(f"the key of {did} was retired before it signed this receipt")

    def _check_foreign(self, document: JsonObject, did: str, issued_at: datetime) -> None:
        _check_with_any(self._history(did).in_force(issued_at), partial(check_intact, document))

    def _check_gateway(self, did: str, issued_at: datetime) -> None:
        self.gateways.add(did)
        if self._trust is None:
            return
        key = dids.first_key(did)
        certificate = next((each for each in self._trust.serving_kernels if key in each.lineage), None)
        if certificate is None:
            raise VerificationError(f"{did} is not among the trust file's kernels")
        self._trust.check_kernel(replace(certificate, kernel_key=key), issued_at)
        # Check at the time of verification, because whoever holds a revoked key can backdate a receipt.
        check_not_revoked(self._trust.revocations, key.fingerprint, None, self._at)
        if did not in self._appraised:
            self.simulated |= appraise_certified(
                certificate, self._trust, max(issued_at, certificate.not_before)
            )
            check_simulation(self.simulated, self._allow_simulated)
            self._appraised.add(did)


def _check_with_any(keys: list[Jwk], check: Callable[[Jwk], None]) -> None:
    *earlier, newest = keys
    for key in earlier:
        with suppress(VerificationError):
            return check(key)
    return check(newest)


def _check_follows(later: _Checked, earlier: _Checked, *, any_gateway: bool) -> None:
    own, before = later.envelope, earlier.envelope
    if later.receipt and earlier.receipt:
        later.receipt.check_follows(earlier.receipt)
    elif receipts_v1.has_evidence(own):
        envelope_v1.check_follows(own, before)
    elif later.receipt:
        _check_follows_undisclosed(later.receipt, earlier)
    by_gateways = (later.is_ours or earlier.is_ours) and later.is_by_gateway and earlier.is_by_gateway
    if by_gateways and not any_gateway and dids.normalise(own.issuer) != dids.normalise(before.issuer):
        raise VerificationError(
            "another gateway signed the previous receipt; after a key rotation, give a trust file"
        )


def _check_follows_undisclosed(receipt: AnyReceipt, earlier: _Checked) -> None:
    """Checks what can be checked of a receipt if the claims of the one before it are unknown."""
    own, content, before = receipt.envelope, receipt.claims, earlier.envelope
    if not earlier.is_ours:
        raise VerificationError("the receipt follows a receipt of another profile")
    if not (own.is_v1 or (isinstance(content, claims.Contest) and content.disposition == "open")):
        raise VerificationError(receipts.OTHER_ENVELOPE)
    if receipts_v1.KINDS[before.receipt_type] not in claims.FOLLOWS[type(content)]:
        raise VerificationError(f"{own.receipt_type} cannot follow {before.receipt_type}")
    own.check_same_action(before)


def _histories(paths: Iterable[files.FilePath]) -> dict[str, KeyHistory]:
    found = {}
    for path in paths:
        document = canonical.parse_object(files.read_text(path), str(path))
        with checking(str(path)):
            history = KeyHistory.verified(document)
        found[history.did] = history
    return found


def _documents(path: files.FilePath) -> Iterator[tuple[str, JsonObject]]:
    if not (lines := files.read_lines(path)):
        raise Malformed(f"{path} has no receipt")
    if lines[0][1].strip() == "{":
        # One envelope, laid out for reading.
        lines = [(lines[0][0], "\n".join(line for _, line in lines))]
    for number, line in lines:
        yield (location := f"{path} line {number}"), canonical.parse_object(line, location)
