"""Makes a mix of calls, and records what the kernels acknowledged.

Each scenario is a generator that yields between its calls, and fails if a kernel wrongly permits one.
"""

import json
import random
import secrets
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance import examples
from appliance.client import Authority, Client, Gateway, aps, mandate_id
from appliance.dev.seeding import seed
from attestation.errors import (
    Denied,
    Escalated,
    FailedPrecondition,
    OutcomeUnknown,
    Overloaded,
    Unauthenticated,
    Unavailable,
    VerificationError,
)
from tests.soak.bank import LIMIT, SoakBank
from tests.support import tools
from tests.support.bank import ALONE, LARGE
from tests.support.rig import (
    ACTIONS,
    CANCEL,
    CHECK,
    LATER_PHASES,
    REVISE,
    SUSPEND,
    Cast,
    grant,
    reasoning,
)

POLICY = f'{tools.POLICY}@id("never") forbid (principal, action == Action::"{SUSPEND}", resource);'
BUNDLE = {"tools": {"pay": tools.CATALOGUE["pay"]}, "rationales": {"costly": "It is much money"}}
# A call that fails with one of these errors may or may not have taken effect. If the kernel's clock is
# wrong, it may reject a proof as too old or too new.
IN_DOUBT = Unavailable, Overloaded, Unauthenticated, OutcomeUnknown
LIFETIME, BUDGET, ATTACHMENT = timedelta(hours=12), 2000, "consent_record"
# An object of this type can be erased at once, and the kernel erases it a day after it was archived.
ERASABLE = "test/erasable/1.0"
TREE_REASON = "The whole tree has leaked"


class Parties(Cast):
    """The clients of one kernel, and what that kernel has acknowledged to them."""

    def __init__(self, folder, address, https=None):
        super().__init__(folder, address, https)
        self.records, self.permits, self.revoked = [], [], set()
        # The names of the Zone B keys that the kernel has confirmed as destroyed.
        self.destroyed = set()
        self._options = {"allow_simulated": True, "timeout": 10, "on_record": self.records.append}
        self._trust = self.trust
        for name in "operator", "principal", "agent", "sub-agent", "auditor":
            self.client(name)

    def connect(self, key):
        return Client(self.grpc, self._trust, key, **self._options)

    def gateway(self, key, delegation):
        return Gateway(self.https, self._trust, key, delegation, **self._options)


@dataclass
class ToolCall:
    """The bounds that the replies so far put on the number of times that the upstream ran a call."""

    arguments: dict
    least: int = 0
    most: int = 0


def must_be_denied(codes, call, *arguments, **options):
    try:
        call(*arguments, **options)
    except Denied as denial:
        if denial.code not in codes.split():
            raise
    else:
        raise AssertionError(f"a call was permitted that must be denied with {codes}")


def race(chance, call, revoke):
    """Makes a call at about the same time as a revocation that may deny it."""

    def attempt():
        with suppress(Denied):
            call()

    with ThreadPoolExecutor(1) as pool:
        racing = pool.submit(attempt)
        time.sleep(chance.uniform(0, chance.choice([0.004, 0.05])))
        revoke()
        racing.result()


class Workload:
    def __init__(self, main, peer=None, kia_of=None, shop=None):
        """`kia_of(parties)` identifies the kernel that currently serves those parties."""
        self.main, self.peer, self.kia_of, self.shop = main, peer, kia_of, shop
        self.tally, self._root_key = Counter(), Ed25519PrivateKey.generate()
        # The number of times that the callers' clock has been set forward.
        self.clock_steps = 0
        self.tool_calls = []
        # The payment that the agent is trying to send, with its call, and the sum of those that it has sent.
        self._unsent, self._paid = None, 0
        # The content of each acknowledged attachment, by the ids of the object and the attachment.
        self.contents = {}
        # The sessions whose mandate, and the objects whose erasure or transfer, a request has referred to.
        self.revoking, self.erasing, self.transferring = [], set(), []

    def prepare(self):
        """Gives both kernels the same parties, policy and types."""
        for kernel in self.main, self.peer:
            seed(self.main.folder, kernel.grpc)
        self.bank, _ = (SoakBank(kernel, POLICY, **BUNDLE) for kernel in (self.main, self.peer))
        operator, changes = self.main.operator, {"so_type_id": ERASABLE, "lifecycle": {"retention_days": 1}}
        operator.register_type(json.dumps(json.loads(examples.BOOKING_TYPE) | changes))
        operator.set_authorities("principal", ERASABLE, Authority)
        operator.passports.record_standing(aps.did_of(self._root_key.public_key()), root_for="principal")
        self.bank.delegate(self._root_key, LIFETIME)

    def repeat(self, scenario, number):
        """Repeats a scenario forever. It yields the error of a call that is in doubt, and starts afresh."""
        while True:
            steps = self.clock_steps
            try:
                yield from scenario(random.Random(number := number + 1))  # noqa: S311
            except IN_DOUBT as error:
                yield error
            except VerificationError as error:
                # A caller reads its clock before it attests, so it refuses a manifest that was issued after
                # a step of that clock.
                if self.clock_steps == steps or "is not yet issued" not in str(error):
                    raise
                yield error

    def booking(self, chance):
        """Makes transitions, some of which a human approves, and then revokes their mandate."""
        main = self.main
        target, root = self._new_object()
        session = main.sub_agent.open_session(main.agent.mandates.delegate(root, grant(ACTIONS)))
        yield
        for action in [CHECK, REVISE] * chance.randint(1, 2):
            urgency = chance.choice(["NONE", "NONE", "REQUIRED"])
            try:
                main.permits.append(session.transition(action, reasoning(), hem_urgency=urgency))
                assert urgency == "NONE", "a transition that needs approval was permitted without it"
            except Escalated as held:
                yield
                main.permits.append(main.principal.escalations.approve(held.hem_id))
                self.tally["held transitions approved"] += 1
            yield
        must_be_denied("POLICY_DENY", session.transition, SUSPEND)
        self._attach(chance, target)
        yield
        self.revoking.append((mandate_id(root), session))
        race(chance, lambda: main.permits.append(session.transition(CHECK)), lambda: self.revoke(root))
        must_be_denied("MANDATE_REVOKED", session.transition, CHECK)
        yield

    def payments(self, chance):
        """Makes tool calls that are permitted, forbidden, approved, rejected, over budget and revoked."""
        main, agent = self.main, tools.Agent(None)
        terms = {"scopes": ["shop:*"], "lifetime": LIFETIME, "depth": 1, "reversibility": "compensable"}
        budget, humans = aps.Budget(tools.CENTS, BUDGET), main.principal.escalations
        delegation = aps.issue_delegation(self._root_key, agent.did, budget=budget, **terms)
        name = main.principal.passports.delegate(
            delegation, so_id=main.booking().so_id, passport=agent.passport
        )
        with main.gateway(agent.key, delegation) as gateway:

            def pay(amount, forbidden=False, **more):
                self._call_tool(gateway, self._new_call(amount, **more), forbidden=forbidden)

            gateway.list_tools()
            yield
            for _ in range(chance.randint(1, 3)):
                pay(chance.randint(1, 100))
                yield
            must_be_denied("POLICY_DENY", pay, 10, payee="rival", forbidden=True)
            must_be_denied("APS_SPEND", pay, BUDGET + 1, forbidden=True)
            yield
            approved = chance.random() < 0.7
            try:
                self._call_tool(gateway, call := self._new_call(600), forbidden=True)
            except Escalated as held:
                hem_id, resume = held.hem_id, held.call_id
            else:
                raise AssertionError("a tool call that needs approval was permitted without it")
            yield
            if approved:
                humans.approve(hem_id)
                yield
                # An agent whose call is in doubt tries again below, which must not run the tool twice.
                with suppress(*IN_DOUBT):
                    self._call_tool(gateway, call, resume)
                    self.tally["held tool calls approved and run"] += 1
                yield
                with suppress(Denied):
                    self._call_tool(gateway, call, resume)
            else:
                humans.reject(hem_id)
                must_be_denied("HEM_REJECTED", self._call_tool, gateway, call, resume, forbidden=True)
            yield
            race(chance, lambda: pay(5), lambda: main.principal.passports.revoke(name, "Enough"))
            must_be_denied("APS_REVOKED", pay, 5, forbidden=True)
        yield

    def sent_payment(self, chance):
        """Has a tool send one payment, which the next round takes up again if a fault interrupts this one."""
        bank = self.bank
        if self._unsent is None:
            payment = bank.draft(chance.choice([chance.randint(1, ALONE), LARGE]))
            call = self._new_call(payment.zone_a["amount"], reference=payment.zone_a["reference"])
            call.most, self._unsent = int(payment.zone_a["amount"] <= ALONE), (payment, call)
        payment, call = self._unsent
        with self.main.gateway(bank.key, bank.delegation) as gateway:
            while not self._advance(gateway, payment, call):
                yield
            call.least, self._unsent, self._paid = 1, None, self._paid + call.arguments["amount"]
            self.tally["payments that a tool sent"] += 1
            must_be_denied("SO_PHASE_FORBIDS", self._send, gateway, call)
            yield
            over = bank.draft(LIMIT - self._paid + 1).zone_a
            beyond_the_limit = self._new_call(over["amount"], reference=over["reference"])
            must_be_denied("POLICY_DENY", self._send, gateway, beyond_the_limit)
        yield

    def _advance(self, gateway, payment, call):
        """Calls the tool, and has the humans do what the reply asks for. Returns whether it is sent."""
        bank, humans = self.bank, self.main.principal.escalations
        try:
            self._send(gateway, call)
        except Escalated as held:
            for treasurer in 1, 2:
                shown = bank.shown(treasurer, held.hem_id)
                if shown and "APPROVE" in shown.available_decisions:
                    total = shown.facts["counters"][0]["value"]
                    assert total == self._paid + LARGE, "the total is not the sum of the payments"
                    if treasurer == 2:
                        assert call.most or not self._has_run(call), (
                            "a payment was sent without its approvals"
                        )
                        call.most = 1
                    bank.approve(treasurer, held.hem_id)
        except Denied as denial:
            if denial.code == "HEM_PENDING_ACTIVE":
                (humans.approve if self._has_run(call) else humans.reject)(bank.question(payment).hem_id)
                self.tally["unknown outcomes that a human settled"] += 1
            elif denial.code not in ("SO_PHASE_FORBIDS", "TOOL_CALL_RUNNING"):
                raise
        else:
            assert bank.state(payment) == "SENT", "a payment with a result is not recorded as sent"
        return bank.state(payment) == "SENT"

    def _has_run(self, call):
        return any(each["arguments"] == call.arguments for each in self.shop.calls)

    def erasure(self, chance):
        """Archives an object that has an attachment. It erases most of them, and the others must stay."""
        main = self.main
        target, root = self._new_object(ERASABLE)
        self._attach(chance, target)
        yield
        main.permits.append(main.agent.open_session(root).transition(CANCEL))
        for phase in LATER_PHASES[:2]:
            main.principal.advance_phase(target.so_id, phase)
        yield
        if chance.random() < 0.75:
            self.erasing.add(target.so_id)
            main.principal.advance_phase(target.so_id, LATER_PHASES[2])
            main.destroyed.add(target.so_id)
            self.tally["erasures"] += 1
            yield

    def transfer(self, chance):
        """Transfers an object that has an attachment and a revoked mandate, and sometimes brings it back."""
        target, root = self._new_object()
        self._attach(chance, target)
        self.revoke(revoked := self.main.agent.mandates.delegate(root, grant(ACTIONS)))
        self.transferring.append(key_name := target.so_id)
        yield
        legs = (self.main, self.peer, CHECK), (self.peer, self.main, REVISE)
        for source, destination, action in legs[: chance.randint(1, 2)]:
            try:
                transfer_id = source.operator.move_object(target.so_id, self.kia_of(destination))
            except FailedPrecondition as error:
                # The source reports in this way that it could not attest the destination, or was refused.
                raise Unavailable(str(error)) from error
            source.destroyed.add(key_name)
            key_name = transfer_id
            self.tally["transfers"] += 1
            yield
            destination.permits.append(destination.agent.open_session(root).transition(action))
            must_be_denied("MANDATE_REVOKED", destination.sub_agent.open_session, revoked)
            with suppress(FailedPrecondition):
                source.agent.open_session(root)
                raise AssertionError("the source opened a session for an object that has left")
            yield

    def new_sessions(self, number):
        """Returns root mandates for objects of their own, each with a session."""
        roots = [self._new_object()[1] for _ in range(number)]
        return [(root, self.main.agent.open_session(root)) for root in roots]

    def grow_tree(self, size):
        """Returns the root of a new tree of mandates, and a session under its last leaf."""
        main, (_, root) = self.main, self._new_object()
        branches = [main.agent.mandates.delegate(root, grant(ACTIONS)) for _ in range(4)]
        with ThreadPoolExecutor(16) as pool:
            parents = (branches[number % 4] for number in range(size - 5))
            *_, leaf = pool.map(lambda parent: main.sub_agent.mandates.delegate(parent, grant()), parents)
        return root, main.sub_agent.open_session(leaf)

    def revoke(self, mandate, reason="Enough"):
        self.main.principal.revoke_mandate(jti := mandate_id(mandate), reason)
        self.main.revoked.add(jti)

    def _new_object(self, so_type_id=examples.BOOKING_TYPE_ID):
        target = self.main.booking(so_type_id)
        return target, self.main.principal.mandates.issue(target, grant(ACTIONS, "agent", lifetime=LIFETIME))

    def _attach(self, chance, target):
        content, attachments = chance.randbytes(chance.randint(0, 5000)), self.main.principal.attachments
        self.contents[target.so_id, attachments(target.so_id).attach(ATTACHMENT, content).attachment_id] = (
            content
        )

    def _new_call(self, amount, **arguments):
        self.tool_calls.append(call := ToolCall({"amount": amount, "id": secrets.token_hex(8), **arguments}))
        return call

    def _send(self, gateway, call):
        try:
            gateway.call("send", call.arguments)
        except Denied as denial:
            if denial.code == "APS_UPSTREAM_UNAVAILABLE":
                raise Unavailable(str(denial)) from denial
            raise

    def _call_tool(self, gateway, call, resume=None, *, forbidden=False):
        """Makes a tool call. Every error but `OutcomeUnknown` tells the agent that the tool has not run."""
        try:
            gateway.call("pay", call.arguments, resume=resume)
        except OutcomeUnknown:
            call.most = call.most if forbidden else 1
            raise
        except Denied as denial:
            if denial.code == "APS_UPSTREAM_UNAVAILABLE":
                raise Unavailable(str(denial)) from denial
            raise
        call.least, call.most = call.least + 1, 0 if forbidden else 1
