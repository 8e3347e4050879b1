"""Verifies the file of a disclosure history, offline."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime

from attestation.appraisal.certified import appraise_all_certified
from attestation.appraisal.platform import check_simulation
from attestation.appraisal.trust import Trust
from attestation.audit import verifier
from attestation.audit.entry_checks import AuditOptions
from attestation.encoding import canonical, times
from attestation.encoding.canonical import JsonObject
from attestation.encoding.files import FilePath
from attestation.errors import VerificationError, checking
from attestation.records import events
from attestation.records.exchange.acd_history import WHAT, History, HistoryRecord, LoggedHistory
from attestation.records.identity.kia_revocation import check_not_revoked
from attestation.records.log.entry import Entry
from attestation.rules.disclosure import history as rules


@dataclass(frozen=True)
class VerifiedHistory:
    """
    A disclosure history that passed `verify_disclosure_history`.

    - `history`: the history as JSON, with its `query`, `spans`, `notices` and `session`.
    - `acd_session_id`, `log_index`: the id and the log entry of the inspection that obtained it.
    - `kernel_id`: the key that signed it.
    - `simulated`: whether the kernel runs on simulated hardware.
    - `audited`: whether it was computed again from an audit package. If not, only the kernel vouches for it.
    - `warnings`: sentences about periods for which the log's information is missing or incomplete, and about
      the restores and revocations that affect the history.
    """

    history: JsonObject
    acd_session_id: str
    log_index: int
    kernel_id: str
    simulated: bool
    audited: bool
    warnings: tuple[str, ...]


def verify_disclosure_history(
    text: bytes | str,
    trust: Trust,
    *,
    audit: FilePath | None = None,
    at: datetime | None = None,
    allow_simulated: bool = False,
) -> VerifiedHistory:
    """
    Verifies that one of the trust file's kernels signed a disclosure history, offline.

    `audit` is the path of an audit package that contains the inspection's entry. The package is then verified
    too, which shows that the history follows from the log. `at` is the time of verification, by default the
    current time. A kernel on simulated hardware is accepted only with `allow_simulated`.

    Raises `VerificationError` if a check fails, and `Malformed` if `text` is not a JSON object or `audit` is
    not an audit package.
    """
    now, kernels = times.or_now(at), trust.serving_kernels
    canonical.parse_object(text, WHAT)
    with checking("the file is refused"):
        record, signer = HistoryRecord.verified(text, [key for each in kernels for key in each.lineage])
        history = record.history
        known = [each for each in kernels if signer in [key.fingerprint for key in each.lineage]]
        if any(each.log_id != history.log_id for each in known):
            raise VerificationError("the history is of another log than its signer's")
        # Check at the time of verification, because the file has no receipt and its signer can backdate it.
        check_not_revoked(trust.revocations, signer, None, now)
        trust.check_not_retired(signer, record.log_index)
        simulated = appraise_all_certified(known, trust, history.query.as_of)
        check_simulation(simulated, allow_simulated)
    if audit is not None:
        _check_logged(record, signer, audit, AuditOptions(trust, now, allow_simulated))
    return VerifiedHistory(
        history=canonical.parse_object(canonical.encode(history), WHAT),
        acd_session_id=record.acd_session_id,
        log_index=record.log_index,
        kernel_id=signer,
        simulated=simulated,
        audited=audit is not None,
        warnings=tuple(_warnings(history, trust)),
    )


def _check_logged(record: HistoryRecord, signer: str, package: FilePath, options: AuditOptions) -> None:
    found: list[Entry] = []

    def observe(entry: Entry) -> None:
        if entry.header.log_index == record.log_index:
            found.append(entry)

    result = verifier.audit(package, replace(options, observe=observe), ())
    if not found:
        raise VerificationError(
            f"the audit package lacks entry {record.log_index}, which records the history; "
            "use a package that was exported after the history was issued"
        )
    event, history = found[0].event, record.history
    expected = signer, record.acd_session_id, LoggedHistory(history.query, history.sha256)
    if (
        not isinstance(event, events.AcdHumanQuery)
        or (found[0].header.kernel_id, event.acd_session_id, event.history) != expected
    ):
        raise VerificationError(f"entry {record.log_index} of the log does not record this history")
    if history.session and result.covers == "period":
        raise VerificationError("a session's history needs an export of its object or of the whole log")


def _warnings(history: History, trust: Trust) -> Iterator[str]:
    for span in history.spans:
        if span.kernel.declarations is None:
            yield (
                f"From {times.show(span.start)} to {times.show(span.end)}, the log does not have the "
                "governing law, the jurisdictions or the operator's other declarations, because an earlier "
                "release wrote it."
            )
    since = history.query.scope.since
    if since and history.spans and since < history.spans[0].start:
        yield f"The log starts only at {times.show(history.spans[0].start)}."
    scope, as_of = history.query.scope, history.query.as_of
    if (end := scope.until or scope.at) and end > as_of:
        yield f"The history shows nothing after it was issued at {times.show(as_of)}."
    # An operator may have given a revocation to verifiers without submitting it to the kernel.
    named = rules.keys_and_manifests(history.spans)
    revoked = {each.sha256: each.effective_at for each in trust.revocations if each.sha256 in named}
    for notice in history.notices:
        when = notice.effective_at
        if notice.sha256:
            revoked[notice.sha256] = min(when, revoked.get(notice.sha256, when))
        else:
            yield f"The log was restored at {times.show(when)}, and any change after its backup is missing."
    for name, when in revoked.items():
        yield f"The key or manifest {name} is revoked since {times.show(when)}."
