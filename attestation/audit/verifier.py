"""Verifies an audit package, offline."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime
from itertools import islice
from os import PathLike
from pathlib import Path

from attestation.appraisal.trust import Trust
from attestation.audit.archive.folder import latest_in, packages_in
from attestation.audit.consistency import EarlierCheckpoints
from attestation.audit.entry_checks import AuditOptions, certificate_in
from attestation.audit.full import audit_in_turn
from attestation.audit.package import EVENTS, Package, Progress, open_package
from attestation.audit.partial import PartialAudit
from attestation.audit.policy_replay.signed import SignedReplays
from attestation.audit.result import AuditResult
from attestation.audit.saved_state import open_state
from attestation.encoding import times
from attestation.encoding.files import FilePath
from attestation.errors import Malformed
from attestation.records.log.entry import Entry
from attestation.records.log.statement import Signed


def verify_audit(
    path: FilePath,
    trust: Trust,
    *,
    at: datetime | None = None,
    allow_simulated: bool = False,
    earlier: Iterable[FilePath] = (),
    state: FilePath | None = None,
) -> AuditResult:
    """
    Verifies an audit package offline. `path` is the package's folder or zip file.

    It may also be the folder of an archive. The audit then reads its segments in order. If the folder also
    has an export `latest.zip` with later entries, the audit reads that last. Any other `latest.zip` is
    reported in `warnings`, unless the log contains its last checkpoint.

    `earlier` lists the paths of earlier evidence that the log must still contain. Each is an audit package,
    or a file in which each line is a checkpoint or a reply record (see `on_record` in `Client`). `earlier`
    can be used only with a complete log. `at` is the time of verification, by default the current time. A
    kernel on simulated hardware is accepted only with `allow_simulated`. The checks are:

    1. The first entry's manifest gives the kernel key, certified by a trusted operator. Each change of key
       has a `Handover` that the operator certified, and that matches the log's size and root hash at that
       point.
    2. Each entry is signed by that key, has the right log index, and links to its object's earlier entries
       (its stream) and to its session. Each Session Block is also signed by that key, and covers its
       session's entries.
    3. Each manifest's evidence was valid when it was issued, and each entry was written while the latest
       manifest was still fresh (see `Manifest.check_fresh`).
    4. Each decision has the same result when replayed. Each permitted action had a valid mandate and was a
       transition that the object's type declares.
    5. Each checkpoint is signed, follows the previous one, and matches the entries.
    6. Each entry and checkpoint has a receipt from a trusted service, and each receipt belongs to an entry or
       checkpoint in the package.
    7. The last commit (a batch of entries that ends with a checkpoint) records the export itself, so the log
       was not truncated at an earlier checkpoint.
    8. The final checkpoint is cosigned by the TPM key in the latest manifest, and by the witnesses in the
       trust file.
    9. The log contains everything in `earlier`.
    10. Each policy replay that publishers signed was made with the bundle that they signed, on this log. Its
        result is computed again, and a false one is reported in `warnings` and `signed_replays`.

    With `state`, the audit goes on from the state that is saved in that file, and saves the new state there
    if the package verifies. The package may then continue an earlier one. The result covers the whole log.

    Raises `VerificationError`, with the file and line where there is one, if a check fails. Raises
    `Malformed` if `path` is not an audit package, or `earlier` is invalid or is given for a partial package.
    It also raises `Malformed` if `state` cannot be used, or if the package continues an earlier one and
    `state` is not given.
    """
    if isinstance(earlier, str | PathLike):
        raise TypeError("earlier must be a list of paths, not a single path")
    saved = None if state is None else Path(state)
    return audit(path, AuditOptions(trust, times.or_now(at), allow_simulated, state=saved), earlier)


def audit(
    path: FilePath, options: AuditOptions, earlier: Iterable[FilePath], progress: Progress | None = None
) -> AuditResult:
    if options.opened is None:
        with open_state(options.state, options.trust, options.allow_simulated, "verification") as opened:
            return audit(path, replace(options, opened=opened), earlier, progress)
    known = EarlierCheckpoints(earlier)
    given = [*options.after, path]
    *after, path = packages_in(given, options.opened.size)
    for latest in map(latest_in, given):
        if latest and latest not in (*after, path):
            known.add_export(latest)
    replays = SignedReplays(options.opened.store, lambda entry: certificate_in(entry, options.trust).log_id)

    options = replace(options, after=tuple(after))

    def observe(entry: Entry) -> None:
        replays.observe(entry)
        if options.observe:
            options.observe(entry)

    with open_package(path) as package:
        result = _audit_entries(path, package, replace(options, observe=observe), known, progress)
        has_first_entry = not package.start or not result.continued_from
        if replays.pending and has_first_entry and not package.is_part:
            before = options.after if package.start else ()
            replays.check(_read_again(before, package, progress), result.root_hash)
    return replace(result, signed_replays=replays.results)


def _audit_entries(
    path: FilePath,
    package: Package,
    options: AuditOptions,
    known: EarlierCheckpoints,
    progress: Progress | None,
) -> AuditResult:
    if not package.is_part:
        return audit_in_turn(path, options, known, progress)
    if options.state or options.after:
        raise Malformed("a part of the log cannot continue an earlier audit; omit --state and --after")
    if known.claims:
        raise Malformed("only a whole log can be checked against earlier checkpoints and records")
    return PartialAudit(package, options, progress).run()


def _read_again(before: Iterable[FilePath], last: Package, progress: Progress | None) -> Iterator[Signed]:
    """Yields each entry of the log once, unverified, from packages that may overlap."""

    def packages() -> Iterator[Package]:
        for path in before:
            with open_package(path) as package:
                yield package
        yield last

    size = 0
    for package in packages():
        for _, line in islice(package.lines(EVENTS, progress), max(0, size - package.start), None):
            size += 1
            yield Signed.from_json(line)
