"""Measures one appliance with batch signing, at a tenth of its size and at full size (`make bench-scale`).

The log is filled in the kernel's process, through its decisions and ledger but without gRPC. The kernel is
then started as `gec dev` starts it. Callers request transitions on objects from all parts of the log, none of
which is in memory. The startup time includes starting swtpm and the transparency service.
"""

import asyncio
import json
import random
import subprocess
import sys
import tempfile
import time
import uuid
from datetime import timedelta
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from appliance import examples
from appliance.client import Client, Session, issue_mandate
from appliance.dev import bench, usage
from appliance.dev.appliance import starting, wait_until_ready
from appliance.dev.layout import AGENT, PRINCIPAL, DevFolder
from appliance.dev.provisioning import provisioned
from appliance.dev.simulators import simulated_hsm
from appliance.kernel.mandates import mandates
from appliance.kernel.objects import objects, transitions
from appliance.kernel.sessions import sessions
from appliance.runtime.server import running
from appliance.wire import governance_pb2
from attestation.encoding import jose
from attestation.encoding.keys import fingerprint
from attestation.records.governance import intent
from attestation.records.governance.mandate import PresentedMandate
from attestation.records.log.header import Request
from attestation.verify import load_trust

CALLERS, SECONDS, SAMPLE, AT_ONCE = 64, 20, 9000, 100


def call_by(key):
    """Returns a call for an entry's header, because an audit refuses an entry without its caller."""
    return Request(fingerprint(key.public_key()), str(uuid.uuid4()), "bench", "0" * 64)


def engage(backend, keys, transaction):
    """Writes twelve entries, for an object, a mandate, a session that stays open and two transitions."""
    principal, agent = (backend.context_for(transaction, fingerprint(key.public_key())) for key in keys)
    [created] = transaction.record(
        objects.create_object(principal, examples.BOOKING_TYPE_ID, examples.SAMPLE_BOOKING, ()),
        call_by(keys[0]),
    )
    target = transaction.state.objects[created.header.so_id]
    token = issue_mandate(
        keys[0],
        target,
        agent_id=AGENT,
        agent_key=keys[1].public_key(),
        actions=bench.STEPS,
        lifetime=timedelta(1),
    )
    mandate = PresentedMandate.parse(token)
    transaction.record(mandates.bind_mandate(principal, mandate), call_by(keys[0]))
    opened = transaction.record(sessions.open_session(agent, mandate, None), call_by(keys[1]))
    return token, opened[0].header.session_id


def move(backend, key, opened, step, transaction):
    mandate, action = PresentedMandate.parse(opened[0]), bench.STEPS[(step - 1) % len(bench.STEPS)]
    fields = {
        "idp_id": str(uuid.uuid4()),
        "session_id": opened[1],
        "so_id": mandate.claims.so_id,
        "mandate_id": mandate.claims.jti,
        "step_sequence": step,
        "requested_action": action,
        "hem_urgency": "NONE",
        "timestamp": transaction.now,
        "gec_instance_id": backend.kernel_id,
    }
    request = transitions.TransitionRequest(
        fields["so_id"], action, mandate, jose.sign(fields, key, intent.TYP), {}
    )
    entries = transaction.record(
        transitions.transition(backend.context_for(transaction, fingerprint(key.public_key())), request),
        call_by(key),
    )
    assert "STATE_TRANSITIONED" in [each.event_type for each in entries]


async def fill(folder, config, count):
    keys, opened = (folder.key(PRINCIPAL), folder.key(AGENT)), []
    async with running(replace(config, signing="batch")) as kernel:
        backend = kernel.backend
        for _ in range(count // AT_ONCE):
            new = await asyncio.gather(*(backend.run(partial(engage, backend, keys)) for _ in range(AT_ONCE)))
            for step in 1, 2:
                await asyncio.gather(
                    *(backend.run(partial(move, backend, keys[1], each, step)) for each in new)
                )
            opened += new
        await asyncio.wrap_future(
            backend.ledger.followers.registrars[0].reaches(backend.ledger.log.head.size)
        )
    return backend.ledger.log.head.size, opened


def measure(folder, opened):
    began = time.monotonic()
    with starting(folder, "--signing=batch") as process:
        address = wait_until_ready(folder, process).grpc
        restart = time.monotonic() - began
        with Client(
            address, load_trust(folder.trust), folder.key(AGENT), allow_simulated=True, streaming=True
        ) as agent:
            # The sessions are built directly, because `resume_session` would load each into the kernel's
            # memory.
            found = [
                Session(
                    agent._connection, folder.key(AGENT), token, governance_pb2.Session(session_id=name), 2
                )
                for token, name in opened
            ]
            callers = [found[start::CALLERS] for start in range(CALLERS)]
            latencies, elapsed, used = bench.measure(
                folder, process.pid, [*map(bench.transitions_in, callers)], SECONDS
            )
        return {
            "restart_seconds": round(restart, 1),
            "transitions_per_cpu_second": round(len(latencies) / used),
            "transitions_per_second": round(len(latencies) / elapsed),
            "p99_ms": round(latencies[len(latencies) * 99 // 100] * 1000),
            "peak_memory_mb": round(usage.peak_megabytes(process.pid)),
            "snapshot_mb": folder.state.snapshot.stat().st_size >> 20,
        }


def main(total):
    with tempfile.TemporaryDirectory(prefix="gec-scale-") as name:
        folder, unused, made = DevFolder(Path(name)), [], 0
        with starting(folder, "--signing=batch") as process:
            bench.load_prohibitions(folder, wait_until_ready(folder, process).grpc)
        for count in total // 10, total:
            command = [sys.executable, "-m", __spec__.name, str(count - made), name]
            entries, opened = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
            unused, made = random.Random(0).sample(unused + opened, len(unused + opened)), count  # noqa: S311
            print(
                json.dumps({"objects": count, "entries": entries} | measure(folder, unused[:SAMPLE])),
                flush=True,
            )
            del unused[:SAMPLE]


def fill_here(count, folder):
    """Fills the log. It runs in a separate process, because SoftHSM can be loaded only once."""
    with simulated_hsm(folder.hsm) as hsm, provisioned(folder, hsm, seal=True) as config:
        print(json.dumps(asyncio.run(fill(folder, config, count))))


if __name__ == "__main__":
    if sys.argv[2:]:
        fill_here(int(sys.argv[1]), DevFolder(Path(sys.argv[2])))
    else:
        main(int(sys.argv[1]))
