"""
The benchmark, which calls a development appliance in another process through the ordinary clients.

The fields that the policies read change from one operation to the next, so a remembered verdict is of no use.
CPU time is that of the kernel and its child processes, until the last receipt is stored. A size is the growth
of the database or of an audit package, divided by the number of operations. The run fails unless the audited
log has exactly the operations that were acknowledged.
"""

import secrets
import sqlite3
import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass
from datetime import timedelta
from itertools import cycle, product
from pathlib import Path
from typing import Literal

from appliance import examples
from appliance.client import Client, Grant, Reasoning, Session, sign_policy
from appliance.dev import bench_tools, processes, usage
from appliance.dev.appliance import starting, wait_until_ready
from appliance.dev.layout import AGENT, AUDITOR, OPERATOR, PRINCIPAL, PUBLISHERS, SUB_AGENT, DevFolder
from appliance.dev.seeding import connect, sample_booking
from appliance.ledger.store import Store
from appliance.transparency.service import PUBLIC_KEY
from attestation.encoding import files
from attestation.encoding.keys import spki_hash
from attestation.errors import Unavailable, VerificationError
from attestation.records.log.statement import Signing
from attestation.verify import load_trust, verify_audit

Workload = Literal["transitions", "tools"]
# Each call of this function is one operation.
Caller = Callable[[], object]

# These two actions switch the object back and forth between two states. The second changes its supplier.
STEPS = "atp:booking:check_feasibility", "atp:booking:revise"
PROHIBITIONS, DRAIN_SECONDS = 30, 600
PROHIBITION = """
@id("supplier-{number}") @tier("2") @prohibition_class("UNSAFE_SUPPLIER")
@rationale_text("It failed its review.") @effective_date("2026-01-01") @review_date("2036-01-01")
forbid (principal, {action}, resource) when {{ {fields}.supplier_id {test} }};
"""
# The scope and the fields of the prohibitions, which cover every operation of the workload.
PROHIBITED = {
    "transitions": {"action": 'action in Action::"soos:transition"', "fields": "context.zone_a"},
    "tools": {"action": bench_tools.ACTION, "fields": "context.call.arguments"},
}
POLICY = """
@id("no-guesses-about-new-suppliers") forbid (principal, action in Action::"soos:transition", resource)
when { context.idp.confidence_level.lessThan(decimal("0.5")) && context.zone_a.supplier_id like "new-*" };
"""


@dataclass(frozen=True)
class Load:
    signing: Signing
    seconds: float
    callers: int
    streaming: bool
    workload: Workload = "transitions"
    prohibitions: int = PROHIBITIONS


@dataclass(frozen=True)
class Figures:
    workload: Workload
    signing: Signing
    callers: int
    streaming: bool
    prohibitions: int
    operations: int
    # Counts the CPU time of the kernel, the transparency service and the TPM, until the last entry has its
    # receipt.
    operations_per_cpu_second: int
    operations_per_second: int
    p50_ms: float
    p99_ms: float
    # The median of a tool call that goes straight to the upstream.
    direct_p50_ms: float | None
    # The kernel's peak memory, measured before the log is exported.
    peak_memory_mb: int
    entries: int
    commits: int
    audit_entries_per_second: int
    # How much each operation adds to the log's database, and to an audit package as a folder and as a zip.
    disk_bytes_each: int
    export_bytes_each: int
    compressed_export_bytes_each: int

    def report(self) -> dict[str, object]:
        """Returns the figures, with the operations under the name that they have in this workload."""
        name = "calls" if self.workload == "tools" else "transitions"
        return {key.replace("operations", name): v for key, v in asdict(self).items() if v is not None}


def run(load: Load, gec: Sequence[str] = processes.GEC) -> Figures:
    """Runs the benchmark and verifies its log. `gec` is the command that starts the appliance."""
    with tempfile.TemporaryDirectory(prefix="gec-bench-") as name:
        folder, package = DevFolder(Path(name, "appliance")), Path(name, "audit")
        with ExitStack() as opened:
            port = opened.enter_context(bench_tools.upstream(folder)) if load.workload == "tools" else None
            process = opened.enter_context(starting(folder, f"--signing={load.signing}", gec=gec))
            ready = wait_until_ready(folder, process)
            load_prohibitions(folder, ready.grpc, load.workload, load.prohibitions)
            if port:
                callers = bench_tools.prepare(folder, ready, load.callers, opened)
            else:
                callers = _prepare(folder, ready.grpc, load, opened)
            # Each caller's first operation opens connections, and is not timed.
            with ThreadPoolExecutor(len(callers)) as pool:
                list(pool.map(lambda operate: operate(), callers))
            before = _sizes(folder, ready.grpc, Path(name, "before"))
            latencies, elapsed, used = measure(folder, process.pid, callers, load.seconds)
            memory = usage.peak_megabytes(process.pid)
            direct = bench_tools.direct_seconds(port) if port else None
            after = _sizes(folder, ready.grpc, package)
        trust, began = load_trust(folder.trust), time.perf_counter()
        result = verify_audit(package, trust, allow_simulated=True)
        audited = time.perf_counter() - began
    if result.decisions_replayed != (answered := len(latencies) + len(callers)):
        raise VerificationError(f"{answered} operations were answered, but the log has a different number")
    disk, export, compressed = ((new - old) // len(latencies) for old, new in zip(before, after, strict=True))
    return Figures(
        workload=load.workload,
        signing=load.signing,
        callers=load.callers,
        streaming=load.streaming and not port,
        prohibitions=load.prohibitions,
        operations=len(latencies),
        operations_per_cpu_second=round(len(latencies) / used),
        operations_per_second=round(len(latencies) / elapsed),
        p50_ms=round(statistics.median(latencies) * 1000, 2),
        p99_ms=round(latencies[len(latencies) * 99 // 100] * 1000, 2),
        direct_p50_ms=direct and round(direct * 1000, 2),
        peak_memory_mb=round(memory),
        entries=result.entries,
        commits=result.checkpoints,
        audit_entries_per_second=round(result.entries / audited),
        disk_bytes_each=disk,
        export_bytes_each=export,
        compressed_export_bytes_each=compressed,
    )


def measure(
    folder: DevFolder, pid: int, callers: Sequence[Caller], seconds: float
) -> tuple[list[float], float, float]:
    """Applies the load. Returns the sorted latencies, the elapsed time and the CPU time, all in seconds."""
    _drain(folder)
    pids = usage.with_children(pid)
    used, began = usage.cpu_seconds(pids), time.perf_counter()
    with ThreadPoolExecutor(len(callers)) as pool:
        timed = pool.map(_repeat, callers, [began + seconds] * len(callers))
        latencies = sorted(each for found in timed for each in found)
    _drain(folder)
    return latencies, time.perf_counter() - began, usage.cpu_seconds(pids) - used


def load_prohibitions(
    folder: DevFolder, address: str, workload: Workload = "transitions", count: int = PROHIBITIONS
) -> None:
    """Loads prohibitions that name one supplier each, except the first, whose pattern no index can skip."""
    tests = (f'== "s-{number}"' if number else 'like "embargoed-*"' for number in range(count))
    policy = examples.BOOKING_POLICY + (bench_tools.POLICY if workload == "tools" else POLICY)
    bundle = sign_policy(
        [folder.key(name) for name in PUBLISHERS[:2]],
        profile_id="benchmark",
        serial=2,
        policy_sets={examples.BOOKING_POLICY_URI: policy},
        prohibitions="".join(
            PROHIBITION.format(number=number, test=test, **PROHIBITED[workload])
            for number, test in enumerate(tests)
        ),
        tools=bench_tools.CATALOGUE if workload == "tools" else None,
    )
    with connect(folder, address, OPERATOR) as operator:
        operator.load_policy(bundle)


def transitions_in(sessions: Sequence[Session]) -> Caller:
    """Returns a caller that cycles through the sessions, and takes both steps in each."""
    steps = cycle(product(sessions, STEPS))

    def transition() -> None:
        (session, action), confidence = next(steps), (8000 + secrets.randbelow(2000)) / 10_000
        why = Reasoning(
            goal="Book the trip", basis="RULE_BASED", explanation="The date is free", confidence=confidence
        )
        session.transition(action, why, zone_a=_new_supplier() if action == STEPS[1] else None)

    return transition


def _new_supplier() -> dict[str, str]:
    return {"supplier_id": f"supplier-{secrets.token_hex(6)}"}


def _prepare(folder: DevFolder, address: str, load: Load, opened: ExitStack) -> list[Caller]:
    """Creates an object, a root mandate, a child mandate and a session under the child for each caller."""
    trust, key = load_trust(folder.trust), folder.key(SUB_AGENT)
    sub_agent = opened.enter_context(
        Client(address, trust, key, allow_simulated=True, streaming=load.streaming)
    )
    with connect(folder, address, PRINCIPAL) as principal, connect(folder, address, AGENT) as agent:

        def open_session(number: int) -> Caller:
            fields = sample_booking(number + 2) | _new_supplier()
            booking = principal.create_object(examples.BOOKING_TYPE_ID, fields)
            root = principal.mandates.issue(
                booking, Grant(agent_id=AGENT, actions=STEPS, lifetime=timedelta(1))
            )
            child = agent.mandates.delegate(root, Grant(agent_id=SUB_AGENT, actions=STEPS))
            return transitions_in([sub_agent.open_session(child)])

        with ThreadPoolExecutor(load.callers) as pool:
            return list(pool.map(open_session, range(load.callers)))


def _repeat(operate: Caller, until: float) -> list[float]:
    """Repeats an operation until the deadline and returns its latencies. A denial ends the benchmark."""
    latencies: list[float] = []
    while (began := time.perf_counter()) < until or not latencies:
        operate()
        latencies.append(time.perf_counter() - began)
    return latencies


def _sizes(folder: DevFolder, address: str, package: Path) -> tuple[int, int, int]:
    """Exports the log to `package`. Returns the bytes in the log's database, that package and its zip."""
    _drain(folder)
    # This counts the pages that are still in the write-ahead log, but not their earlier versions.
    with closing(sqlite3.connect(folder.state.database)) as database:
        [stored] = database.execute(
            "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        ).fetchone()
    with connect(folder, address, AUDITOR) as auditor:
        auditor.export_audit(package)
        auditor.export_audit(zipped := package.with_suffix(".zip"), compress=True)
    exported = sum(each.stat().st_size for each in package.rglob("*") if each.is_file())
    return stored, exported, zipped.stat().st_size


def _drain(folder: DevFolder) -> None:
    """
    Waits for the last checkpoint's receipt. Receipts are stored in log order, so it is the last to arrive.
    """
    deadline = time.monotonic() + DRAIN_SECONDS
    with closing(Store(folder.state.database)) as store:
        service = spki_hash(files.read_public_key(folder.transparency / PUBLIC_KEY))
        [(_, last)] = store.checkpoints(store.size() - 1, 1)
        while not store.registrations(service, last.statement_hash):
            if time.monotonic() > deadline:
                raise Unavailable("the transparency service did not register the backlog in time")
            time.sleep(processes.POLL_SECONDS)
