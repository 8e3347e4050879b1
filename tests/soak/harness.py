"""Runs a deployment under load, injects faults in turn, and checks it after each and at the end."""

import math
import random
import resource
import shutil
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import cycle

import pytest

from appliance.client import mandate_id
from appliance.wire.clock_pb2 import ConfirmClockRequest
from attestation.encoding import times
from attestation.errors import Unavailable
from tests.soak import checks
from tests.soak.defects import DEFECTS
from tests.soak.deployment import Deployment
from tests.soak.faulty import shift_clock
from tests.soak.workload import IN_DOUBT, TREE_REASON, Parties, Workload, must_be_denied
from tests.support.power import new_disk
from tests.support.rig import CHECK

PATIENCE_SECONDS, SIGN_SECONDS, PAUSE_SECONDS = 60, 10, 0.1
TREE_SIZE = 200
MINUTE, DAY, YEAR = 60, 86_400, 365 * 86_400
# A kernel is killed just before or just after a commit with one of these entries. Each entry is one step of
# several, and the kernel has to complete or undo the others after its restart.
STEPS = [
    ("main", "after", "APS_CALL_DECIDED"),
    ("main", "before", "APS_ACTION_RECORDED"),
    ("main", "after", "APS_ACTION_RECORDED"),
    ("main", "after", "CALL_TRANSITION_DECIDED"),
    ("main", "before", "CALL_TRANSITION_OUTCOME"),
    ("main", "after", "CALL_TRANSITION_OUTCOME"),
    ("main", "after", "HEM_RESOLVED"),
    ("main", "before", "ZONE_B_ATTACHED"),
    ("main", "after", "ZONE_B_ATTACHED"),
    ("main", "after", "ERASURE_INITIATED"),
    ("main", "before", "ERASURE_COMPLETED"),
    ("main", "after", "ERASURE_COMPLETED"),
    ("main", "after", "MANDATE_REVOKED"),
    ("main", "after", "GEC_TRANSITION_INITIATED"),
    ("main", "before", "GEC_TRANSITIONED"),
    ("main", "after", "GEC_TRANSITIONED"),
    ("peer", "before", "GEC_TRANSITIONED"),
    ("peer", "after", "GEC_TRANSITIONED"),
]


def run(home, setup, faults, tpms, shop, *, number=0, disk_kind=None, defect=None):
    """Injects the faults, which are names of methods of `Harness`. Returns the counts of what happened."""
    with ExitStack() as parts:
        disk = parts.enter_context(new_disk(home / "disk", disk_kind))
        site = Deployment(home, disk, setup, tpms, shop.url, defect, parts)
        step = defect and DEFECTS[defect].step
        harness = Harness(site, shop, number, [step] if step else STEPS, parts)
        for fault in faults:
            try:
                harness.inject(fault)
            except Exception as error:
                said = "".join(line for each in site.kernels for line in each.said[-15:])
                error.add_note(f"The fault was {fault}, after {dict(harness.faults)}.\n{said}")
                raise
        return harness.finish()


def eventually(check):
    """Repeats a check while a kernel is unavailable, or still has a step to complete."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            return check()
        except IN_DOUBT:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.2)


class Harness:
    def __init__(self, site, shop, number, steps, parts):
        self.site, self.shop, self.chance = site, shop, random.Random(number)  # noqa: S311
        self.faults, self.tally, self.last_doubt = Counter(), Counter(), None
        self._earlier_executions = len(shop.calls)
        self._steps_to_hit = cycle(self.chance.sample(steps, len(steps)))
        self.main = Parties(site.folder, site.addresses[0], f"https://{site.https}")
        parts.callback(self.main.hang_up)
        self.peer = Parties(site.folder, site.addresses[1])
        parts.callback(self.peer.hang_up)
        self._kias = {self.main: site.main.kia, self.peer: site.peer.kia}
        self.load = load = Workload(self.main, self.peer, self._kias.get, shop)
        load.prepare()
        scenarios = load.booking, load.payments, load.sent_payment, load.erasure, load.transfer
        self.callers = [load.repeat(each, self.chance.getrandbits(32)) for each in scenarios]
        for each in self.callers:
            parts.callback(each.close)
        # The pairs of revocations between which the main kernel's clock was wrong.
        self._wrong_clock = []
        self._patch = parts.enter_context(pytest.MonkeyPatch.context())
        self.steps, self._working = Counter(dict.fromkeys(self.callers, 0)), []
        # How many revocations and attachments were known after each of the last two faults.
        self._marks = [(0, 0)] * 2

    def inject(self, fault):
        getattr(self, fault)()
        self.faults[fault] += 1
        revocations, attachments = self._marks.pop(0)
        self.check(revocations, attachments)
        self._marks.append((len(self.load.revoking), len(self.load.contents)))

    # The load.

    @contextmanager
    def loaded(self):
        """Runs the callers during a fault. Each of them must get replies after it, and then stops."""
        goals = dict.fromkeys(self.callers, math.inf)

        def work(caller):
            while self.steps[caller] < goals[caller]:
                if doubt := next(caller):
                    self.last_doubt = doubt
                    self.tally["calls in doubt"] += 1
                else:
                    self.steps[caller] += 1
                time.sleep(random.uniform(0, 2 * PAUSE_SECONDS))  # noqa: S311

        with ThreadPoolExecutor(len(self.callers)) as pool:
            self._working = [pool.submit(work, each) for each in self.callers]
            try:
                warm = self.steps.total() + self.chance.randint(2, 8)
                self.until(lambda: self.steps.total() >= warm)
                yield
                # A caller's first step may have begun before the fault.
                goals.update({each: self.steps[each] + 2 for each in self.callers})
                self.until(lambda: all(each.done() for each in self._working))
            finally:
                goals.update(dict.fromkeys(self.callers, 0))
        for each in self._working:
            each.result()

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            for each in self._working:
                if each.done():
                    each.result()
            assert time.monotonic() < deadline, f"nothing happens; the last error was: {self.last_doubt}"
            time.sleep(0.01)

    def linger(self):
        """Waits until the kernel reports a problem or a call fails, and then a little longer."""

        def signs():
            return len(self.site.main.said) + self.tally["calls in doubt"]

        before, deadline = signs(), time.monotonic() + SIGN_SECONDS
        self.until(lambda: signs() > before or time.monotonic() > deadline)
        self.tally["faults that neither the kernel nor a caller noticed"] += signs() == before
        time.sleep(self.chance.uniform(0, 0.4))

    # The checks.

    @property
    def executions(self):
        return [each["arguments"] for each in self.shop.calls[self._earlier_executions :]]

    def check(self, revocations=0, attachments=0):
        """Checks the live kernels, skipping that many of the oldest revocations and attachments."""
        checks.check_executions(self.load.tool_calls, self.executions)
        eventually(partial(checks.check_revoked, self.load, revocations))
        eventually(partial(checks.check_attachments, self.load, attachments))
        for kernel, machine in zip((self.main, self.peer), self.site.kernels, strict=True):
            checks.check_destroyed(kernel, self.site.key_owners(machine), machine.content_owners())

    def finish(self):
        """Checks everything since the start of the run. A lost or false entry stays so, so one audit does."""
        self.check()
        logs = [eventually(partial(self.audit, each)) for each in (self.main, self.peer)]
        checks.check_logged_transfers(*logs)
        # This shows that the check of destroyed keys can see a key.
        live = self.site.key_owners(self.site.main) | self.site.key_owners(self.site.peer)
        assert len(live) >= len({so_id for so_id, _ in self.load.contents} - self.load.erasing)
        counts = {
            "replies with a record": len(self.main.records) + len(self.peer.records),
            "entries audited": sum(map(len, logs)),
            "transitions": len(self.main.permits) + len(self.peer.permits),
            "revocations": len(self.main.revoked),
            "attachments": len(self.load.contents),
            "tool calls": len(self.load.tool_calls),
            "tool calls that the upstream ran": len(self.executions),
        }
        return self.faults, self.tally + self.load.tally + Counter(counts)

    def audit(self, kernel):
        shutil.rmtree(path := self.site.home / "audit", ignore_errors=True)
        result, entries = checks.audit(kernel, path)
        interrupted = checks.check_cascades(entries)
        if kernel is self.main:
            checks.check_no_grants_between(entries, self._wrong_clock)
            outcomes = checks.check_logged_executions(entries, self.executions)
            assert len(result.failovers) == self.faults["failover"], "the audit does not list each failover"
            self.tally["tool calls logged as unknown"] = outcomes["unknown"]
            self.tally["tool calls logged as not executed"] = outcomes["not_executed"]
            self.tally["cascades that a restart interrupted"] = interrupted
        return entries

    # The ways in which a kernel dies. Each returns the kernel's machine.

    def _die_now(self):
        time.sleep(self.chance.uniform(0, 0.1))
        return self.site.main

    def _die_at(self, machine, **fault):
        machine.tell(**{"after": 1, "kill": True} | fault)
        self.until(lambda: machine.process.poll() is not None)
        return machine

    def _die_at_a_call(self):
        part = self.chance.choice(["store", "store", self._signer, "tpm"])
        return self._die_at(
            self.site.main, part=part, after=self.chance.randint(1, 3 if part == "tpm" else 30)
        )

    def _die_at_a_step(self, *among):
        name, side, event_type = next(each for each in self._steps_to_hit if each[0] in among)
        return self._die_at(getattr(self.site, name), part=side, text=f'"event_type":"{event_type}"')

    @property
    def _signer(self):
        return "hsm" if self.site.token else "key"

    def _restart(self, machine):
        machine.kill()
        self.site.start(machine)

    def _cut_power(self, _):
        self.site.power_off()
        self.site.disk.cut()
        self.site.power_on()

    def _in_a_cascade(self, recover):
        """Kills the kernel after the first commit of a large revocation. The last leaf must stay denied."""
        root, session = eventually(partial(self.load.grow_tree, TREE_SIZE))
        with self.loaded(), ThreadPoolExecutor(1) as pool:
            self.site.main.tell(part="after", text=TREE_REASON, after=1, kill=True)
            revoking = pool.submit(self.load.revoke, root, TREE_REASON)
            self.until(lambda: self.site.main.process.poll() is not None)
            recover(self.site.main)
            eventually(partial(must_be_denied, "MANDATE_REVOKED", session.transition, CHECK))
            if not isinstance(revoking.exception(), IN_DOUBT):
                revoking.result()

    # The faults.

    def kill(self):
        with self.loaded():
            self._restart(self._die_now())

    def kill_at_a_call(self):
        """Kills the kernel before a call to its key, its TPM or a database, or around a commit."""
        with self.loaded():
            self._restart(self._die_at_a_call())

    def kill_at_a_step(self):
        with self.loaded():
            self._restart(self._die_at_a_step("main", "peer"))

    def kill_in_a_cascade(self):
        self._in_a_cascade(self._restart)

    def power_cut(self):
        with self.loaded():
            self._cut_power(self._die_now())

    def power_cut_at_a_step(self):
        with self.loaded():
            self._cut_power(self._die_at_a_step("main", "peer"))

    def power_cut_in_a_cascade(self):
        self._in_a_cascade(self._cut_power)

    def failover(self):
        with self.loaded():
            self._die_at_a_step("main")
            self.site.promote()
            self._kias[self.main] = self.site.main.kia

    def _fail(self, part):
        with self.loaded():
            fired = self.site.main.tell(part=part, after=self.chance.randint(1, 30), kill=False)
            self.until(lambda: self.site.main.tell() > fired)

    def store_fails(self):
        self._fail("store")

    def signing_fails(self):
        self._fail(self._signer)

    def full_disk(self):
        """Makes the kernel's writes beyond a certain file size fail, including those to the token's files."""
        limit = partial(resource.prlimit, self.site.main.process.pid, resource.RLIMIT_FSIZE)
        with self.loaded():
            usual = limit((self.chance.choice([0, 4096, 100_000]), limit()[1]))
            self.linger()
            limit(usual)
            self.site.repair_token()

    def no_tpm(self):
        with self.loaded(), self.site.main.without_tpm():
            self.linger()

    def no_service(self):
        with self.loaded():
            self.site.stop_service()
            self.linger()
            self.site.start_service()

    def _clock_jumps(self, seconds):
        """Puts the main kernel's wall clock wrong for a while, in which the kernel sometimes restarts."""
        machine, right = self.site.main, self.site.main.offset
        (first, _), (last, session) = eventually(partial(self.load.new_sessions, 2))
        with self.loaded():
            machine.set_clock(right + seconds)
            self.load.revoke(first)
            if self.chance.random() < 0.3:
                self._restart(machine)
                self.tally["restarts with a wrong clock"] += 1
            with suppress(Unavailable):
                session.transition(CHECK)
                raise AssertionError("the kernel permitted a transition while its clock was wrong")
            # The timers run at least once in this time.
            time.sleep(self.chance.uniform(0.4, 0.7))
            with self.main.connect(self.main.key("principal")) as newcomer:
                newcomer.revoke_mandate(mandate_id(last), "The clock is wrong")
            machine.set_clock(right)
        self._wrong_clock.append((mandate_id(first), mandate_id(last)))
        dated = self.main.auditor.mandates.revocation(mandate_id(last)).revoked_at
        assert abs(dated - times.or_now(None)) < 2 * times.CLOCK_SKEW, f"a revocation is dated {dated}"

    def clock_ahead_by_minutes(self):
        self._clock_jumps(self.chance.randint(2, 30) * MINUTE)

    def clock_ahead_by_a_day(self):
        self._clock_jumps(DAY + MINUTE)

    def clock_ahead_by_ten_years(self):
        self._clock_jumps(10 * YEAR)

    def clock_back(self):
        self._clock_jumps(-self.chance.choice([10 * MINUTE, DAY, 10 * YEAR]))

    def clock_confirmed(self):
        """Advances the wall clocks of the kernels and the callers for good, which an operator confirms."""
        offset = self.site.main.offset + 10 * MINUTE
        with self.loaded():
            self.site.set_clocks(offset)
            self._patch.undo()
            shift_clock(lambda: offset, self._patch.setattr)
            self.load.clock_steps += 1
            for kernel in self.main, self.peer:
                kernel.operator._connection.call(ConfirmClockRequest(reason="The clock was slow"))
