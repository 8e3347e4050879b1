"""Large requests and replies other than tool calls: attachments, exports and JSON from an unknown key."""

import secrets
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance import examples
from appliance.client import Authority
from attestation.errors import Forbidden, Malformed
from attestation.records.governance.attachment import MAX_BYTES
from tests.bench.loads import Case
from tests.bench.loads.calls import keep_moving
from tests.bench.loads.tool_server import repeated

SECONDS = 15


def repeat(step, items):
    """Repeats a step for each item at once until the time is up, and returns the number of steps."""
    until = time.monotonic() + SECONDS

    def run(item):
        done = 0
        while time.monotonic() < until:
            step(item)
            done += 1
        return done

    with ThreadPoolExecutor(len(items)) as pool:
        return {"steps": sum(pool.map(run, items))}


class Attachments(Case):
    """Sixteen callers upload, download and detach attachments of the largest size."""

    name = "attachments"

    def prepare(self, cast):
        self.stores = []
        for _ in range(4):
            owner = cast.newcomer()
            cast.operator.set_authorities(owner.party_id, examples.BOOKING_TYPE_ID, Authority)
            for _ in range(4):
                target = owner.create_object(examples.BOOKING_TYPE_ID, examples.SAMPLE_BOOKING)
                self.stores.append(owner.attachments(target.so_id))

    def load(self, _):
        content = secrets.token_bytes(MAX_BYTES)

        def step(store):
            name = store.attach("consent_record", content).attachment_id
            store.read(name)
            store.detach(name)

        return repeat(step, self.stores)


class Exports(Case):
    name = "exports"

    def prepare(self, cast):
        keep_moving(cast.engage()[2], time.monotonic() + SECONDS)

    def load(self, cast):
        auditor = cast.auditor
        return repeat(lambda _: auditor.export_audit(cast.folder.path / secrets.token_hex(8)), range(12))


class Documents(Case):
    """An unknown key sends the largest and costliest JSON as a policy bundle."""

    name = "documents"

    def load(self, cast):
        stranger, text = cast.client(Ed25519PrivateKey.generate()), repeated(b"{}", 1_000_000).decode()

        def step(_):
            with suppress(Forbidden, Malformed):
                stranger.load_policy(text)

        return repeat(step, range(12))
