"""A payment is sent exactly once, after its approvals and within the limit, whenever the kernel dies."""

import secrets
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress

import pytest

from appliance.dev.seeding import seed
from appliance.gateway.settings import GatewaySettings, UpstreamSettings
from appliance.kernel.core import journal
from appliance.kernel.transfer import transfers
from appliance.ledger.snapshots import snapshot
from attestation.errors import (
    Denied,
    Escalated,
    FailedPrecondition,
    OutcomeUnknown,
    Unavailable,
    VerificationError,
)
from attestation.verify import verify_audit
from tests.soak.deployment import Machine, loopback
from tests.support import rollback
from tests.support.bank import ALONE, CORRECT, DAILY, LARGE, POLICY, SEND
from tests.support.faults import patched
from tests.support.outcomes import denied
from tests.support.peers import introduced, kia, siblings
from tests.support.postgres import configure
from tests.support.rig import Cast
from tests.support.snapshots import check_paging
from tests.support.tools import ToolRig, with_gateway
from tests.support.wired_bank import WiredBank

# A rolling window keeps the tests independent of the time of day.
COUNTERS = {"sent_today": {"actions": [SEND], "sum": "amount", "window": "P1D"}}
PERMIT, OUTCOME = '"verdict":"allow"', '"event_type":"CALL_TRANSITION_OUTCOME"'
RESOLVED = '"event_type":"HEM_RESOLVED"'
AT_THE_UPSTREAM = "test", "running"
# Each step has its kills, and whether the payment had arrived each time that the human was asked. The
# kernel kills itself before or after the commit with a text, or just before it calls the upstream. The test
# kills it at the moments when it is waiting for someone else.
STEPS = {
    "while the call is held": ([("test", "held")], []),
    "between the two approvals": ([("test", "approved by 1")], []),
    "before the last approval's commit, and after it": ([("before", RESOLVED), ("after", RESOLVED)], []),
    "after the approval": ([("test", "approved by 2")], []),
    "before the permit's commit": ([("before", PERMIT)], []),
    "after the permit's commit": ([("after", PERMIT)], [False]),
    "just before the call is sent, and around the answer": (
        [("upstream", ""), ("before", RESOLVED), ("after", RESOLVED)],
        [False],
    ),
    "while the upstream runs, and while the incident is open": ([AT_THE_UPSTREAM, ("test", "asked")], [True]),
    "before the outcome's commit, and around the answer": (
        [("before", OUTCOME), ("before", RESOLVED), ("after", RESOLVED)],
        [True],
    ),
    "after the outcome's commit": ([("after", OUTCOME)], []),
}
REST = 1000
LIMIT = len(STEPS) * LARGE + REST


class Payment:
    """Plays the agent, the treasurers and the principal of one large payment, and does the kills in order."""

    def __init__(self, bank, machine, kills, total):
        self.bank, self.machine, self.kills, self.total = bank, machine, [*kills], total
        self.object, self.answers = bank.draft(LARGE), {}
        # The upstream answers only once this file exists.
        self.gate = bank.shop.folder / secrets.token_hex(8)
        if AT_THE_UPSTREAM not in kills:
            self.gate.touch()
        self._arm()

    sent = property(lambda self: self.bank.sent(self.object))

    def complete(self):
        """Repeats the call until the kernel denies it because it has been sent."""
        for _ in range(8):
            try:
                self._attempt(self.bank.send, self.object, then="wait", until=self.gate.name)
            except Escalated as held:
                self._approve(held.hem_id)
            except Denied as denial:
                # The policy is evaluated first, so near the limit it is what denies a second payment.
                if denial.code in ("SO_PHASE_FORBIDS", "POLICY_DENY") and self.sent:
                    return
                if denial.code != "HEM_PENDING_ACTIVE":
                    raise
                self._answer()
        pytest.fail("the payment makes no progress")

    def _approve(self, hem_id):
        self._reach("held")
        for treasurer in 1, 2:
            if (shown := self.bank.shown(treasurer, hem_id)) and "APPROVE" in shown.available_decisions:
                assert shown.facts["counters"][0]["value"] == self.total + LARGE
                with pytest.raises(Escalated):
                    self.bank.send(self.object, then="wait", until=self.gate.name)
                assert self.sent == 0
                self._attempt(self.bank.approve, treasurer, hem_id)
                assert self.sent == 0
                self._reach(f"approved by {treasurer}")

    def _answer(self):
        self._reach("asked")
        hem_id, human = self.bank.question(self.object).hem_id, self.bank.rig.principal.escalations
        assert self.bank.state(self.object) == "DRAFT"
        self.answers[hem_id] = arrived = self.sent > 0
        self._attempt(human.approve if arrived else human.reject, hem_id)

    def _attempt(self, call, *arguments, **options):
        """Makes a call, and restarts the kernel if it dies meanwhile. Only then may the call be in doubt."""
        before = len(self.kills)
        with ThreadPoolExecutor(1) as pool:
            future = pool.submit(call, *arguments, **options)
            while not future.done():
                if self.machine.process.poll() is not None:
                    self._restart()
                elif self.sent:
                    self._reach("running")
                time.sleep(0.01)
        if not isinstance(future.exception(), Unavailable | OutcomeUnknown):
            future.result()
        elif len(self.kills) == before:
            self._restart()

    def _reach(self, moment):
        if self.kills[:1] == [("test", moment)]:
            self.machine.process.kill()
            self._restart()

    def _restart(self):
        assert self.machine.process.wait(15) == -signal.SIGKILL
        self.machine.kill()
        self.gate.touch()
        self.kills.pop(0)
        self.machine.launch()
        self.machine.await_report()
        self._arm()

    def _arm(self):
        for part, text in self.kills[:1]:
            self.machine.tell(part=part, text=text, after=1, kill=True)


def check_rest(bank, cents):
    """Checks that exactly this much is left of the daily limit, and uses it up."""
    too_much, last, further = bank.draft(cents + 1), bank.draft(cents), bank.draft(1)
    with denied("POLICY_DENY"):
        bank.send(too_much)
    bank.send(last)
    with denied("POLICY_DENY"):
        bank.send(further)
    assert [bank.sent(each) for each in (too_much, last, further)] == [0, 1, 0]


@pytest.mark.usefixtures("on_disk")
def test_a_payment_is_sent_once_at_whichever_step_the_kernel_is_killed(provision, shop, tmp_path):
    with provision() as (folder, _), ExitStack() as parts:
        machine, https = Machine(folder, None), loopback()
        gateway = GatewaySettings({"shop": UpstreamSettings(url=shop.url)})
        configure(folder.config, gateway=gateway, listen={"grpc": machine.grpc, "https": https})
        parts.callback(machine.kill)
        machine.launch()
        machine.await_report()
        seed(folder, machine.grpc)
        parts.callback((cast := Cast(folder, machine.grpc, f"https://{https}")).hang_up)
        bank = WiredBank(parts.enter_context(closing(ToolRig(cast, shop))))
        bank.load(policy=POLICY.replace(str(DAILY), str(LIMIT)), counters=COUNTERS, pause=None)

        payments = []
        for step, (kills, answers) in STEPS.items():
            payment = Payment(bank, machine, kills, len(payments) * LARGE)
            payment.complete()
            assert (payment.kills, [*payment.answers.values()]) == ([], answers), step
            payments.append(payment.object)
        assert {(bank.sent(each), bank.state(each)) for each in payments} == {(1, "SENT")}
        check_rest(bank, REST)
        assert cast.audit(tmp_path / "audit").decisions_replayed > len(STEPS)


def test_a_snapshot_keeps_a_running_payment_and_one_that_awaits_its_human(wired_bank, monkeypatch, tmp_path):
    bank, rig = wired_bank, wired_bank.rig
    bank.load(counters=COUNTERS)
    asked, question = bank.uncertain(ALONE)
    with bank.running(running := bank.draft(ALONE)) as call:
        with monkeypatch.context() as patch:
            patch.setattr(snapshot, "INTERVAL", 1)
            patch.setattr(snapshot, "SLICE_SECONDS", 60)
            patch.setattr("appliance.service.tools.tool_execution.GRACE_SECONDS", 0)
            rig.booking()
            rig.stop()
        size = rig.log.durable_size
        assert len(rig.log.state.controls.running_on) == 2
        monkeypatch.setattr(journal, "CACHED_ROWS", 0)
        rig.start()
        assert rig.log.resumed_at == size
    with pytest.raises(OutcomeUnknown):
        call.result()
    check_paging(rig.log, (), tmp_path / "snapshot.db", 5)
    for each in asked, running:
        with denied("TOOL_CALL_RUNNING"):
            rig.principal.administer(each.so_id, CORRECT, zone_a={"amount": 1})
    # A rejection must find in the snapshot what to take back from the total.
    rig.principal.escalations.reject(question.hem_id)
    rig.principal.escalations.approve(bank.question(running).hem_id)
    assert (bank.state(asked), bank.state(running), bank.sent(running)) == ("DRAFT", "SENT", 1)
    bank.load(policy=POLICY.replace(str(DAILY), str(ALONE + REST)), counters=COUNTERS)
    check_rest(bank, REST)
    rig.audit(tmp_path / "audit")


def test_a_payment_is_not_transferred_before_its_outcome_is_known(make_rig, shop, tmp_path):
    with siblings(make_rig) as (first, second), ExitStack() as parts:
        first.restart(gateway=with_gateway(shop)(None, first.config).gateway)
        second.restart(gateway=with_gateway(shop)(None, second.config).gateway)
        bank, _ = (
            WiredBank(parts.enter_context(closing(ToolRig(rig, shop)))) for rig in introduced(first, second)
        )
        asked, _ = bank.uncertain()
        with pytest.raises(FailedPrecondition, match="must first decide"):
            first.operator.move_object(asked.so_id, kia(second))
        created = bank.create()
        so_id = created.object.so_id
        with bank.running(created.object):
            with pytest.raises(FailedPrecondition, match="a tool call is changing it"):
                first.operator.move_object(so_id, kia(second))
            first.audit(tmp_path / "honest")
            with patched(transfers, "_unfinished", lambda *_: None), suppress(FailedPrecondition):
                first.operator.move_object(so_id, kia(second))
            first.auditor.export_audit(tmp_path / "false", so_id=so_id)
        with pytest.raises(VerificationError, match="tool call"):
            verify_audit(tmp_path / "false", first.trust, allow_simulated=True)


def test_after_a_restore_no_payment_is_sent_again_before_a_human_has_acted(wired_bank, tmp_path):
    bank, rig = wired_bank, wired_bank.rig
    approved, _ = bank.approved()
    with bank.running(running := bank.draft()):
        backup = rollback.snapshot(rig, tmp_path / "backup")
    bank.send(approved)
    rollback.recover(rig, backup)

    # The upstream has both payments, and the restored log has neither.
    for each in approved, running:
        assert bank.state(each) == "DRAFT"
        with pytest.raises(Denied):
            bank.send(each)
    rig.principal.escalations.approve(bank.question(running).hem_id)
    assert bank.state(running) == "SENT"

    # The lost entries used the approval, so it must not serve again when the authority is back.
    rig.principal.instructions.reinstate(bank.instruction)
    rig.principal.mandates.reinstate(rig.log.state.controls.creations[approved.so_id].mandate_id)
    rig.principal.mandates.reinstate(bank.payer.delegation_id)
    bank.held(approved)
    assert (bank.sent(approved), bank.sent(running)) == (1, 1)
    assert rig.audit(tmp_path / "audit").restorations
