"""Sets up the payments example with a tool that sends each payment. The shop stands in for the bank."""

import secrets
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from appliance import examples
from appliance.dev.layout import AGENT
from attestation.errors import Escalated, OutcomeUnknown
from tests.support.bank import LARGE, SEND, Bank
from tests.support.tools import CATALOGUE, CENTS, Agent, listed

PERFORMS = {"action": SEND, "argument": "reference", "field": "reference", "on_error": "release"}
OTHER_TOOLS = {name: each for name, each in CATALOGUE.items() if each["upstream_name"] != "pay"}
DESK_POLICY = f'{examples.BOOKING_POLICY}\npermit (principal, action in Action::"soos:tool", resource);'
AS_APPROVED = f"""
@id("as-approved") forbid (principal, action == Action::"{SEND}", resource)
unless {{ context.call.arguments.amount == context.zone_a.amount }};
"""


def sending(performs=PERFORMS, **more):
    """Returns the catalogue entry of the tool."""
    inputs, spend = {"reference": "string", "amount": "integer"}, {"unit": CENTS, "argument": "amount"}
    return listed("pay", "shop:pay", "compensable", inputs=inputs, spend=spend, performs=performs) | more


class WiredBank(Bank):
    """`payer` is the agent's passport. It has the agent's key, and a delegation for a booking."""

    def __init__(self, tools, budget=100_000_000):
        self.tools, self.shop = tools, tools.shop
        super().__init__(tools.rig)
        self.payer = tools.hire(Agent(tools, self.rig.key(AGENT)), budget=budget)

    def load(self, more="", *, tool=None, desk="", compare=True, **changes):
        """`desk` has further policies for the object of the delegation."""
        rationales = {"large-payment": "It is a large payment", "costly": "It is much money"}
        usual = {"tools": OTHER_TOOLS | {"send": tool or sending()}, "rationales": rationales}
        super().load(AS_APPROVED * compare + more, booking=DESK_POLICY + desk, **usual | changes)

    def draft(self, amount=100, **changes):
        """Creates a payment, and returns it as its principal sees it."""
        return self.create(amount, **changes).object

    def read(self, payment):
        return self.rig.principal.get_object(payment.so_id)

    def state(self, payment):
        return self.read(payment).current_state

    def send(self, payment, *, by=None, **changes):
        arguments = {name: payment.zone_a[name] for name in ("reference", "amount")}
        return (by or self.payer).call("send", **arguments | changes)

    def sent(self, payment):
        """Returns the number of calls for the payment that have reached the upstream."""
        return self.shop_calls.count(payment.zone_a["reference"])

    @property
    def shop_calls(self):
        return [each["arguments"].get("reference") for each in self.shop.calls]

    def fields(self, amount=100, **changes):
        # Kernels share the shop, so a reference must be unique among them too.
        return super().fields(amount, **{"reference": f"PAY-{secrets.token_hex(6)}"} | changes)

    def held(self, payment=None, **changes):
        """Returns a payment whose call waits for approval, and the exception that says so."""
        payment = payment or self.draft(LARGE)
        with pytest.raises(Escalated) as caught:
            self.send(payment, **changes)
        return payment, caught.value

    def approved(self, payment=None):
        payment, held = self.held(payment)
        for treasurer in 1, 2:
            self.approve(treasurer, held.hem_id)
        return payment, held

    def uncertain(self, amount=100):
        """Returns a payment whose call has an unknown outcome, and the escalation that asks about it."""
        payment = self.draft(amount)
        with pytest.raises(OutcomeUnknown):
            self.send(payment, then="break")
        return payment, self.question(payment)

    def question(self, payment):
        [found] = (each for each in self.rig.principal.escalations.waiting() if each.so_id == payment.so_id)
        return found

    @contextmanager
    def running(self, payment):
        """Keeps the payment's call at the upstream during the block, and yields its future."""
        gate = secrets.token_hex(8)
        with ThreadPoolExecutor(1) as pool:
            call = pool.submit(self.send, payment, then="wait", until=gate)
            try:
                while not (self.sent(payment) or call.done()):
                    time.sleep(0.01)
                yield call
            finally:
                (self.shop.folder / gate).touch()
