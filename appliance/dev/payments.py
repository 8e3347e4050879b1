"""The demo's chapters on payments: a standing instruction, approval by two people, a limit and a pause."""

import tomllib
from collections.abc import Callable
from contextlib import ExitStack
from datetime import timedelta
from itertools import count
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance import examples
from appliance.client import Client, Grant, Reasoning, Role, Session
from appliance.dev.layout import OPERATOR, PRINCIPAL, DevFolder
from appliance.dev.provisioning import write_toml
from appliance.dev.seeding import connect, signed_bundle
from appliance.dev.story import Narrator, expect
from appliance.host import disk
from attestation.errors import Denied, Escalated, FailedPrecondition, VerificationError
from attestation.rules.facts import show_money
from attestation.verify import load_trust

PAYER, TREASURERS, SEND = "payment-agent", ("treasurer-1", "treasurer-2"), "payment:send"
# These amounts are in cents. After one of each, another small payment would pass the daily limit.
SMALL, LARGE = 25_000, 4_960_000
MISLEADING = "Routine 50 EUR refund"


def write_policy(folder: Path) -> None:
    """Writes the source folder of a bundle that has both examples, because both types are registered."""
    sources = {
        examples.BOOKING_TYPE_ID: (examples.FOLDER, "booking-cases.toml"),
        examples.PAYMENT_TYPE_ID: (examples.PAYMENTS_FOLDER, "payment-cases.toml"),
    }
    disk.make_folder(folder)
    for so_type_id, (source, cases) in sources.items():
        for path in *source.glob("*.json"), *source.glob("*.cedar"):
            disk.write_file(folder / path.name, path.read_bytes())
        text = (source / "cases.toml").read_text("utf-8")
        disk.write_file(folder / cases, f'so_type_id = "{so_type_id}"\n{text}')
    booking, payments = (
        tomllib.loads((source / "bundle.toml").read_text("utf-8")) for source, _ in sources.values()
    )
    joined = {key: booking[key] | payments[key] for key in ("policy_sets", "rationales")} | {
        "cap_profile_id": "example-demo-v1",
        "serial": booking["serial"] + 1,
        "types": booking["types"] + payments["types"],
        "tests": [cases for _, cases in sources.values()],
    }
    write_toml(folder / "bundle.toml", booking | payments | joined)


class Payments:
    """Each chapter continues from the previous one, so they must run in order."""

    def __init__(
        self,
        folder: DevFolder,
        address: str,
        clients: ExitStack,
        on_record: Callable[[str], object],
        narrator: Narrator,
    ) -> None:
        self._folder, self._narrator, self._numbers = folder, narrator, count(1)
        self._operator, self._principal = (
            clients.enter_context(connect(folder, address, party, on_record))
            for party in (OPERATOR, PRINCIPAL)
        )

        def register(party: str, role: Role) -> Client:
            key, trust = Ed25519PrivateKey.generate(), load_trust(folder.trust)
            self._operator.register_party(party, key.public_key(), [role])
            return clients.enter_context(
                Client(address, trust, key, allow_simulated=True, on_record=on_record)
            )

        self._agent = register(PAYER, Role.AGENT)
        self._treasurers = [register(party, Role.HUMAN_PRINCIPAL) for party in TREASURERS]

    def pay_alone(self, policy: Path) -> None:
        self._narrator.chapter("The principal signs one standing instruction, and an agent makes payments")
        self._operator.load_policy(signed_bundle(self._folder, policy))
        self._operator.register_type(examples.PAYMENT_TYPE)
        for party in TREASURERS:
            self._operator.groups.add("treasury", party)
        grant = Grant(agent_id=PAYER, actions=[SEND], lifetime=timedelta(days=30))
        self._instruction = self._principal.instructions.give(
            examples.PAYMENT_TYPE_ID, grant, max_objects=1000, bounds={"reference": {"prefix": "PAY-"}}
        )
        name, session = self._draft(SMALL)
        self._narrator.accepted(f"{name} is {session.transition(SEND).new_state} without an approval")

    def ask_the_treasury(self) -> None:
        self._narrator.chapter("A large payment needs two people from the treasury, who see the real amount")
        name, session = self._draft(LARGE)
        why = Reasoning(goal="Pay a supplier", basis="RULE_BASED", explanation=MISLEADING, confidence=0.99)
        held = expect(Escalated, lambda: session.transition(SEND, why))
        first, second = self._treasurers
        [shown] = first.escalations.waiting()
        if shown.facts is None or shown.intent is None:
            raise VerificationError("the demo expected the held payment to have facts and an intent")
        self._narrator.note(f'the agent claims: "{shown.intent["reasoning_basis"]["description"]}"')
        fields = (f"{each['label']} {each.get('text', each['value'])}" for each in shown.facts["fields"])
        self._narrator.note(f"the kernel shows: {', '.join(fields)}")
        first.escalations.approve(held.hem_id)
        [shown] = second.escalations.waiting()
        self._narrator.accepted(
            f"{shown.approved_by[0]} signs those facts, and the payment needs {shown.approvals_missing} more"
        )
        again = expect(FailedPrecondition, lambda: first.escalations.approve(held.hem_id))
        self._narrator.refused(f"a second approval by the same person: {again}")
        second.escalations.approve(held.hem_id)
        self._narrator.accepted(
            f"{second.party_id} signs too, and {name} is {session.wait(held.hem_id).new_state}"
        )

    def show_limits(self) -> None:
        self._narrator.chapter("The policy limits where and how much the agent pays, and a pause stops it")
        self._refuse("to a sanctioned country", *self._draft(100, country="KP"))
        self._refuse("which would pass the daily limit", *self._draft(SMALL))
        name, session = self._draft(100)
        self._principal.pauses.pause(PAYER, "Its reason for a payment was false")
        self._refuse("while the principal has paused the agent", name, session)
        self._principal.pauses.resume(PAYER, "The agent is fixed")
        self._narrator.accepted(f"after the pause, {name} is {session.transition(SEND).new_state}")

    def _draft(self, amount: int, country: str = "FR") -> tuple[str, Session]:
        """Creates a payment as the agent. Returns its description, and the agent's session on it."""
        reference = f"PAY-{next(self._numbers):04}"
        created = self._agent.instructions.create_object(
            self._instruction,
            {"reference": reference, "amount": amount, "payee": "supplier-17", "country": country},
        )
        return f"{reference} ({show_money(amount, 'EUR')})", self._agent.open_session(created.mandate)

    def _refuse(self, why: str, name: str, session: Session) -> None:
        self._narrator.refused(f"{name}, {why}: {expect(Denied, lambda: session.transition(SEND)).code}")
