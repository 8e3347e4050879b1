"""Archives a large log, and asserts what must hold afterwards (`make bench-archive`).

The log is filled in the kernel's process with batch signing, through its decisions and ledger but without
gRPC. Each object gets a mandate and a session with ten transitions, and then the session is closed and the
mandate revoked. The kernel remembers no call for repeats, as if the entries were hours old.

The log is then started from its snapshot and from its base state, each also as a release with a migration,
and the segments are audited. What the database keeps is the Merkle tree and the state.

Its arguments are the number of entries and, for a log in PostgreSQL, `--postgres`.
"""

import asyncio
import json
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, nullcontext
from datetime import timedelta
from functools import partial
from pathlib import Path

from appliance.client import mandate_id
from appliance.dev.layout import AGENT, PRINCIPAL, DevFolder
from appliance.dev.provisioning import provisioned
from appliance.dev.simulators import simulated_hsm
from appliance.kernel.mandates import revocation
from appliance.kernel.sessions import sessions
from appliance.ledger import idempotency
from appliance.ledger.state_format import versions
from attestation.encoding.keys import fingerprint
from attestation.records.governance.mandate import PresentedMandate
from attestation.verify import verify_audit
from tests.bench import scale
from tests.support.archiving import database_bytes, export_segment, sign_both, stored_indexes
from tests.support.faults import patched
from tests.support.outcomes import denied
from tests.support.postgres import running_postgres
from tests.support.rig import CHECK, Rig

TRANSITIONS, SEGMENTS, AT_ONCE = 10, 2, 10
# What the database may keep: a fixed part, the Merkle tree and the state, and a few whole entries.
FIXED_BYTES, BYTES_PER_ENTRY, MOST_KEPT = 1 << 20, 110, 50


def live_and_end(backend, keys, transaction):
    """Writes the whole life of one object's mandate, and returns the mandate."""
    token, session_id = opened = scale.engage(backend, keys, transaction)
    for step in range(1, TRANSITIONS + 1):
        scale.move(backend, keys[1], opened, step, transaction)
    principal, agent = (backend.context_for(transaction, fingerprint(key.public_key())) for key in keys)
    mandate = PresentedMandate.parse(token)
    transaction.record(sessions.close_own(agent, session_id), scale.call_by(keys[1]))
    transaction.record(
        revocation.revoke_mandate(principal, mandate.claims.jti, "Done"), scale.call_by(keys[0])
    )
    return token


async def fill(rig, size):
    """Fills the log to at least `size` entries, and returns the first mandate that it revoked."""
    backend, keys, first = rig.kernel.backend, (rig.key(PRINCIPAL), rig.key(AGENT)), None
    while rig.log.head.size < size:
        work = partial(live_and_end, backend, keys)
        tokens = await asyncio.gather(*(backend.run(work) for _ in range(AT_ONCE)))
        first = first or tokens[0]
    await asyncio.wrap_future(rig.ledger.followers.registrars[0].reaches(rig.log.head.size))
    return first


@contextmanager
def timed(figures, name):
    began = time.monotonic()
    yield
    figures[f"{name}_seconds"] = round(time.monotonic() - began, 1)


def archive_while_revoking(rig):
    """Runs the archiver, and returns the duration of each revocation that was made meanwhile."""
    target = rig.booking()
    working, durations = rig.submit(rig.kernel.backend.archiver.step()), []
    while not working.done():
        rig.principal.bind_mandate(mandate := rig.mandate(target))
        began = time.monotonic()
        rig.principal.revoke_mandate(mandate_id(mandate), "During the drop")
        durations.append(time.monotonic() - began)
        time.sleep(0.25)
    assert working.result(), rig.kernel.backend.archiver.obstacle
    return durations


def check_authority(rig, live, revoked):
    assert rig.agent.open_session(live).session_id
    with denied("MANDATE_REVOKED"):
        rig.agent.open_session(revoked)


def run(rig, entries, folder):
    """Fills a running kernel's log to `entries`, archives it, and returns the figures."""
    figures, segments = {}, folder / "archive"
    rig.restart(signing="batch")
    _, live, _ = rig.engage()
    revoked, start = None, 0
    with timed(figures, "fill_and_export"):
        for number in range(1, SEGMENTS + 1):
            filled = rig.submit(fill(rig, entries * number // SEGMENTS)).result()
            sign_both(rig, segment := export_segment(rig, segments))
            revoked, start = revoked or filled, segment[1]
    rig.wait_for_receipts()
    before = database_bytes(rig)
    with timed(figures, "archive"):
        durations = archive_while_revoking(rig)
    after, status = database_bytes(rig), rig.operator.archive.status()
    assert status.dropped_size == status.archived_size == start >= entries
    assert after < min(FIXED_BYTES + BYTES_PER_ENTRY * start, 0.85 * before), (before, after)
    kept = sum(index < start for index in stored_indexes(rig))
    assert kept <= MOST_KEPT
    figures |= {
        "archived_entries": start,
        "kept_entries": kept,
        "database_mb_before": round(before / 1e6, 1),
        "database_mb_after": round(after / 1e6, 1),
        "revocations_meanwhile": len(durations),
        "slowest_revocation_ms": round(max(durations, default=0) * 1000),
    }
    check_authority(rig, live, revoked)

    # The later release rewrites one table, which has a row for each mandate.
    later = versions.Migration("A later release", {"state.mandates": lambda tables: tables("state.mandates")})
    for name, migrations, has_snapshot in (
        ("restart", [], True),
        ("restart_from_base", [], False),
        ("upgrade", [later], True),
        ("upgrade_from_base", [later], False),
    ):
        rig.stop()
        if not has_snapshot:
            rig.folder.state.snapshot.unlink()
        with patched(versions, "MIGRATIONS", [*versions.MIGRATIONS, *migrations]):
            with timed(figures, name):
                rig.start(signing="batch")
            assert (rig.log.resumed_at >= start, rig.log.base_sha256 is None) == (True, has_snapshot)
            check_authority(rig, live, revoked)
            rig.stop()
    # This release cannot read the later one's snapshot, so it starts from the base state.
    rig.start(signing="batch")
    assert rig.agent.open_session(live).transition(CHECK)
    export_segment(rig, segments)
    with timed(figures, "audit"):
        result = verify_audit(segments, rig.trust, allow_simulated=True)
    assert (result.entries, result.root_hash) == (rig.log.head.size, rig.log.head.root_hash)
    return figures | {"decisions_replayed": result.decisions_replayed}


def main(entries, on_server):
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    with (
        tempfile.TemporaryDirectory(prefix="gec-archive-") as name,
        simulated_hsm((folder := DevFolder(Path(name))).hsm) as hsm,
        provisioned(folder, hsm, seal=True) as config,
        patched(idempotency, "RETENTION", timedelta()),
        running_postgres() if on_server else nullcontext() as server,
    ):
        rig = Rig(folder, server.adopt(folder, config) if server else config, loop)
        try:
            rig.start()
            rig.seed()
            print(json.dumps(run(rig, entries, folder.path)))
        finally:
            rig.stop()


if __name__ == "__main__":
    main(int(sys.argv[1]), "--postgres" in sys.argv)
