"""Compares what the kernels acknowledged with their logs, their stores and the upstream's own record."""

import json
import time
from collections import Counter, defaultdict

from attestation.encoding import canonical
from attestation.encoding.digests import sha256_hex
from attestation.errors import Denied, FailedPrecondition, NotFound, Overloaded, Unavailable
from attestation.records.governance.mandate import PresentedMandate
from attestation.verify import verify_audit
from tests.soak.workload import must_be_denied
from tests.support.rig import CHECK, LATER_PHASES, SUSPEND

# These entries grant something, or follow from a deadline.
NEED_THE_TIME = {
    "SO_CREATED",
    "MANDATE_BOUND",
    "STATE_TRANSITIONED",
    "CALL_TRANSITION_DECIDED",
    "ZONE_B_ATTACHED",
    "APS_DELEGATION_REGISTERED",
    "GEC_TRANSITION_INITIATED",
    "ERASURE_INITIATED",
    "HEM_TIMEOUT",
}


class Unfinished(Unavailable):
    """A kernel has not yet completed a step that it must complete on its own."""


def of_type(entries, event_type):
    return [each for each in entries if each["event_type"] == event_type]


def audit(kernel, path, at=None):
    """Audits a kernel's log with the records of all its replies. Returns the result and the entries."""
    records = path.with_suffix(".records")
    records.write_text("".join(f"{each}\n" for each in kernel.records))
    kernel.auditor.export_audit(path)
    result = verify_audit(path, kernel.trust, allow_simulated=True, earlier=[records], at=at)
    entries = [json.loads(line) for line in (path / "events.jsonl").read_bytes().splitlines()]
    for permit in kernel.permits:
        entry = entries[permit.log_index]
        assert (entry["event_id"], entry["to_state"]) == (permit.event_id, permit.new_state), (
            "a permit is lost"
        )
    assert kernel.revoked <= {each.get("revoked_jti") for each in entries}, "a revocation is lost"
    assert not result.damage, "the kernel has found its log damaged"
    check_once(entries)
    check_nothing_forbidden(entries)
    return result, entries


def check_once(entries):
    """Checks that each signed change has one contiguous run of entries, and one effect."""
    indexes = defaultdict(list)
    for entry in entries:
        if (request := entry["request"]) and not request["method"].endswith(
            ("ExportAudit", "ReadAttachment")
        ):
            indexes[request["caller"], request["jti"]].append(entry["log_index"])
    for run in indexes.values():
        assert run == list(range(run[0], run[-1] + 1)), f"a call was decided twice, at {run}"
    for kind in "SO_CREATED", "ZONE_B_ATTACHED", "STATE_TRANSITIONED":
        calls = [each.get("call_id") or each["request"]["jti"] for each in of_type(entries, kind)]
        assert len(calls) == len(set(calls)), f"a call was decided twice, with {kind}"


def lineages(entries):
    """Maps each mandate that the log binds to a set of its own id and the ids of its ancestors."""
    found = {}
    for entry in of_type(entries, "MANDATE_BOUND"):
        claims = PresentedMandate.recorded(entry["mandate_jwt"]).claims
        found[claims.jti] = {claims.jti, *found.get(claims.parent_mandate_id, ())}
    return found


def check_nothing_forbidden(entries):
    revoked, lineage = set(), lineages(entries)
    for entry in entries:
        revoked.add(entry.get("revoked_jti"))
        if entry["event_type"] == "STATE_TRANSITIONED":
            assert entry["cedar_action"] != SUSPEND, "the log has a transition that the policy forbids"
            jti = entry["mandate_id"]
            assert not revoked & lineage.get(jti, {jti}), "the log has a transition after its revocation"


def check_cascades(entries):
    """Checks that each descendant of a revoked mandate has one entry for its revocation.

    Returns the number of revocations whose entries a restart interrupted.
    """
    revocations, lineage = of_type(entries, "MANDATE_REVOKED"), lineages(entries)
    times = Counter(each["revoked_jti"] for each in revocations)
    assert set(times.values()) <= {1}, "a mandate was revoked twice"
    if any(jti not in times and times.keys() & ancestors for jti, ancestors in lineage.items()):
        raise Unfinished("a descendant of a revoked mandate has no entry for its revocation")
    begun = {each["revoked_jti"]: each["log_index"] for each in revocations}
    ended = {each["cascade_root_jti"]: each["log_index"] for each in revocations if each["cascade_root_jti"]}
    starts = [each["log_index"] for each in of_type(entries, "MANIFEST_ISSUED")]
    return sum(any(begun[root] < start < end for start in starts) for root, end in ended.items())


def check_executions(calls, executions):
    """Checks the upstream's record against the replies. `executions` has the arguments of each run."""
    runs = Counter(each["id"] for each in executions)
    for call in calls:
        times = runs[call.arguments["id"]]
        assert times <= 1, f"the upstream ran a call twice: {call}"
        assert times <= call.most, f"the upstream ran a call that is forbidden or was not executed: {call}"
        assert times >= call.least, f"the upstream did not run a call that has a result: {call}"


def check_logged_executions(entries, executions):
    """Checks the upstream's record against the log, and returns the number of calls with each outcome."""
    intents, decisions, actions = (
        [each["receipt"] for each in of_type(entries, f"APS_{kind}")]
        for kind in ("INTENT_RECORDED", "CALL_DECIDED", "ACTION_RECORDED")
    )
    arguments = {each["receipt_id"]: each["result"]["arguments_sha256"] for each in intents}
    allowed = {each["receipt_id"]: each["prev"] for each in decisions if each["result"]["verdict"] == "allow"}
    if allowed.keys() - {each["prev"] for each in actions}:
        raise Unfinished("a permitted tool call has no outcome")
    outcomes = [(arguments[allowed[each["prev"]]], each["result"]["outcome"]) for each in actions]
    runs = Counter(sha256_hex(canonical.encode(each)) for each in executions)
    possible = Counter(digest for digest, outcome in outcomes if outcome != "not_executed")
    certain = Counter(digest for digest, outcome in outcomes if outcome == "success")
    assert runs <= possible, "the upstream ran a call that the log does not permit, or shows as not executed"
    assert certain <= runs, "the log has the result of a call that the upstream did not run"
    return Counter(outcome for _, outcome in outcomes)


def check_logged_transfers(first, second):
    """Checks that two logs have the same transfers, each once."""
    ids = [
        sorted(e["deed"]["transition_id"] for e in of_type(log, "GEC_TRANSITIONED"))
        for log in (first, second)
    ]
    assert ids[0] == ids[1] == sorted(set(ids[0])), "the two logs do not have the same transfers"


def check_no_grants_between(entries, pairs):
    """Checks the entries between each pair of revocations, during which the kernel's clock was wrong."""
    indexes = {each.get("revoked_jti"): index for index, each in enumerate(entries)}
    for first, last in pairs:
        # A transition that follows from a tool's outcome was granted when the call was permitted.
        between = (each for each in entries[indexes[first] : indexes[last]] if not _is_by_a_tool(each))
        found = {each["event_type"] for each in between} & NEED_THE_TIME
        assert not found, f"the kernel recorded {found} while its clock was wrong"


def _is_by_a_tool(entry):
    return entry["event_type"] == "STATE_TRANSITIONED" and entry.get("call_id")


def check_revoked(load, since=0):
    """Checks that the sessions under revoked mandates are still denied."""
    for jti, session in load.revoking[since:]:
        if load.main.auditor.mandates.revocation(jti).directly_revoked:
            _check_denied(session)
        else:
            assert jti not in load.main.revoked, "a revocation is lost"


def _check_denied(session):
    try:
        must_be_denied("MANDATE_REVOKED", session.transition, CHECK)
    except Overloaded:
        # The kernel records only so many refused mandates in a minute.
        time.sleep(60)
        must_be_denied("MANDATE_REVOKED", session.transition, CHECK)


def home_of(load, so_id):
    """Returns the one kernel at which an object is live."""
    if so_id not in load.transferring:
        return load.main
    live = []
    for kernel, other in (load.main, load.peer), (load.peer, load.main):
        try:
            location = kernel.principal.locate_object(so_id)
        except NotFound:
            continue
        if location is None:
            live.append(kernel)
        elif location.frozen:
            if location.kia != (kia := load.kia_of(other)):
                # After a failover, the operator must name the destination's new key.
                try:
                    kernel.operator.move_object(so_id, kia)
                except FailedPrecondition as error:
                    raise Unfinished(str(error)) from error
            raise Unfinished(f"the object {so_id} is still frozen")
    assert len(live) == 1, f"the object {so_id} is live at {len(live)} kernels"
    return live[0]


def check_attachments(load, since=0):
    """Reads the attachments back. Only an erasure that was requested may make one unreadable."""
    for (so_id, name), content in [*load.contents.items()][since:]:
        kernel = home_of(load, so_id)
        try:
            found = kernel.principal.attachments(so_id).read(name)
        except Denied as denial:
            if so_id not in load.erasing or denial.code != "SO_PHASE_FORBIDS":
                raise AssertionError(f"an attachment of {so_id} is lost: {denial}") from denial
            if kernel.principal.get_object(so_id).current_phase != LATER_PHASES[2]:
                raise Unfinished(f"the erasure of {so_id} is not complete") from denial
            kernel.destroyed.add(so_id)
        else:
            assert found == content, f"an attachment of {so_id} has changed"
            assert so_id not in load.erasing & kernel.destroyed, f"the erased object {so_id} can be read"
            if kernel is load.peer:
                load.main.destroyed.add(so_id)


def check_destroyed(kernel, keys, contents):
    """Checks the names of the keys and the content that a kernel stores."""
    assert not kernel.destroyed & keys, "an erased or transferred object still has its key"
    assert not kernel.destroyed & contents, "an erased or transferred object still has its content"
