"""The demo. Each line that it prints reports what just happened, and a surprise ends it with an error."""

import shutil
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Protocol, TypeVar

from appliance import examples
from appliance.client import Reasoning, Session, issue_mandate, query_acd
from appliance.dev import folders
from appliance.dev.appliance import spawned
from appliance.dev.layout import AGENT, AUDITOR, PRINCIPAL, DevFolder
from appliance.dev.seeding import connect
from appliance.host import disk
from appliance.transparency.service import PUBLIC_KEY
from attestation.audit.package import EVENTS
from attestation.encoding import times
from attestation.errors import Denied, GecError, VerificationError
from attestation.verify import AuditResult, load_trust, verify_audit

E = TypeVar("E", bound=GecError)

AUDIT, TRUST, ACD, TYPE = "audit", "trust.toml", "acd.json", "booking-type.json"
LEFT_BEHIND = (AUDIT, TRUST, ACD, TYPE, "kernel.pub.pem", PUBLIC_KEY)
STEPS = {
    "atp:booking:check_feasibility": "The traveller asked for this date",
    "atp:booking:request_confirmation": "The supplier has a free place",
    "atp:booking:confirm": "The supplier has accepted",
}


class Narrator(Protocol):
    def chapter(self, title: str) -> None: ...

    def note(self, text: str) -> None: ...

    def accepted(self, text: str) -> None: ...

    def refused(self, text: str) -> None: ...


def run(output: Path, narrator: Narrator) -> AuditResult:
    folders.claim(output, "demo", LEFT_BEHIND)
    with disk.exclusive(output), tempfile.TemporaryDirectory(prefix="gec-demo-") as name:
        scratch = Path(name)
        folder = DevFolder(scratch / "appliance")
        narrator.note("The hardware here is simulated: SoftHSM and swtpm stand for the HSM and the TPM.")
        with spawned(folder) as (_, ready), ExitStack() as clients:
            story = _Story(folder, ready.grpc, clients, narrator)
            story.attest()
            session = story.move_booking()
            story.overstep(session)
            record = story.disclose(session)
            story.export(scratch / AUDIT)
        with disk.writing(output):
            shutil.rmtree(output / AUDIT, ignore_errors=True)
            shutil.copytree(scratch / AUDIT, output / AUDIT)
            for path in folder.trust, folder.state.public_key, folder.transparency / PUBLIC_KEY:
                shutil.copy(path, output)
        disk.write_file(output / ACD, record + "\n")
        disk.write_file(output / TYPE, examples.BOOKING_TYPE)
        return _audit(output, scratch / AUDIT, narrator)


class _Story:
    def __init__(self, folder: DevFolder, address: str, clients: ExitStack, narrator: Narrator) -> None:
        self._folder, self._say = folder, narrator
        self._principal, self._agent, self._auditor = (
            clients.enter_context(connect(folder, address, party)) for party in (PRINCIPAL, AGENT, AUDITOR)
        )
        self._booking = self._principal.create_object(examples.BOOKING_TYPE_ID, examples.SAMPLE_BOOKING)
        self._issue = partial(
            issue_mandate,
            folder.key(PRINCIPAL),
            self._booking,
            agent_id=AGENT,
            agent_key=folder.key(AGENT).public_key(),
            actions=list(STEPS),
            lifetime=timedelta(days=7),
        )

    def attest(self) -> None:
        kernel = self._agent.kernel
        self._say.chapter("An agent attests the kernel before its first call")
        self._say.accepted(
            f"a TPM quote binds its nonce, the manifest and kernel key {kernel.kernel_id[:16]}"
        )
        self._say.note(f"evidence shows level {kernel.level}, simulated: {str(kernel.simulated).lower()}")

    def move_booking(self) -> Session:
        self._say.chapter("A human principal gives it a mandate, and the booking moves")
        mandate = self._issue()
        self._principal.bind_mandate(mandate)
        session, state = self._agent.open_session(mandate), self._booking.current_state
        for action, why in STEPS.items():
            reasoning = Reasoning(goal="Book the trip", basis="RULE_BASED", explanation=why, confidence=0.95)
            permit = session.transition(action, reasoning)
            self._say.accepted(f"{state} -> {permit.new_state} (entry {permit.log_index})")
            state = permit.new_state
        return session

    def overstep(self, session: Session) -> None:
        self._say.chapter("The kernel denies what was not allowed, and records that too")
        denied = _expect(Denied, lambda: self._agent.open_session(self._issue(ceiling=2)))
        self._say.refused(f"a mandate with ceiling 2: {denied.code}")
        denied = _expect(Denied, lambda: session.transition("atp:booking:cancel"))
        self._say.refused(f"atp:booking:cancel, which the mandate leaves out: {denied.code}")

    def disclose(self, session: Session) -> str:
        self._say.chapter("A resource provider asks for the agent's ACD Record")
        trust = load_trust(self._folder.trust)
        found = query_acd(
            session.acd_base_uri, trust, jurisdiction="JP", xpid=session.xpid, allow_simulated=True
        )
        self._say.accepted(
            f"signed by the kernel, valid in JP until {times.show(found.record.acd_validity_not_after)}"
        )
        return found.text

    def export(self, path: Path) -> None:
        self._auditor.export_audit(path)


def _audit(output: Path, copy: Path, say: Narrator) -> AuditResult:
    say.chapter("The appliance is stopped. A stranger verifies its export offline")
    trust = load_trust(output / TRUST)
    result = verify_audit(output / AUDIT, trust, allow_simulated=True)
    say.accepted(
        f"{result.entries} entries, {result.checkpoints} checkpoints, {result.receipts} SCITT receipts"
    )

    say.chapter("Someone edits a copy, so that CONFIRMED reads CANCELLED")
    events = (copy / EVENTS).read_bytes()
    (copy / EVENTS).write_bytes(events.replace(b'"to_state":"CONFIRMED"', b'"to_state":"CANCELLED"', 1))
    say.refused(str(_expect(VerificationError, lambda: verify_audit(copy, trust, allow_simulated=True))))
    return result


def _expect(kind: type[E], attempt: Callable[[], object]) -> E:
    try:
        attempt()
    except kind as error:
        return error
    raise VerificationError("the demo expected a refusal here, and none came")
