"""Adds the payments example, with a tool that sends each payment, to a kernel of the soak test."""

from appliance.client import aps
from appliance.dev.layout import AGENT
from attestation.records.aps.catalogue import digest_of
from tests.support.bank import DAILY, POLICY, SEND, Bank
from tests.support.tools import CENTS, DEFINITIONS, Agent
from tests.support.wired_bank import AS_APPROVED, WiredBank, sending

# No run reaches this daily limit, except with the payments that are meant to exceed it.
LIMIT = 10**12


class SoakBank(WiredBank):
    def __init__(self, kernel, booking, tools, rationales):
        """The last three arguments are what the other scenarios need in the bundle."""
        self._bundle = {
            "policy": POLICY.replace(str(DAILY), str(LIMIT)) + AS_APPROVED,
            "booking": booking,
            # The other scenarios list the shop's `pay`, which therefore cannot perform a transition.
            "tools": tools
            | {"send": sending(upstream_name="hidden", definition_sha256=digest_of(DEFINITIONS["hidden"]))},
            "rationales": rationales | {"large-payment": "It is a large payment"},
            "counters": {"sent_today": {"actions": [SEND], "sum": "amount", "window": "P1D"}},
            # The load asks for denials on purpose.
            "pause": None,
        }
        Bank.__init__(self, kernel, treasurers=2)
        self.key, self.delegation = kernel.key(AGENT), None

    def load(self):
        Bank.load(self, **self._bundle)

    def delegate(self, root_key, lifetime):
        """Gives the agent's key a passport and a delegation."""
        agent, budget = Agent(None, self.key), aps.Budget(CENTS, 2 * LIMIT)
        terms = {"scopes": ["shop:*"], "lifetime": lifetime, "depth": 1, "reversibility": "compensable"}
        self.delegation = aps.issue_delegation(root_key, agent.did, budget=budget, **terms)
        so_id = self.rig.booking().so_id
        self.rig.principal.passports.delegate(self.delegation, so_id=so_id, passport=agent.passport)
