"""In these cases, a kernel skips a standing instruction's terms, a unique field, a counter or a pause."""

from attestation.rules.controls import counters, instructions, pauses, unique
from tests.faults.false_permits.cases import case
from tests.support.bank import SEND, Bank


@case("INSTRUCTION_INACTIVE")
def revoked_instruction(own_rig, skip):
    bank = Bank(own_rig, treasurers=0)
    own_rig.principal.instructions.revoke(bank.instruction, "Stop")
    skip(instructions, "check_active")
    skip(instructions, "revoked_at")
    bank.create()


@case("INSTRUCTION_EXCEEDED")
def one_too_many(own_rig, skip):
    bank = Bank(own_rig, treasurers=0)
    bank.create(under=(name := bank.instruct(max_objects=1)))
    skip(instructions, "check_covers")
    bank.create(under=name)


@case("ZONE_A_NOT_UNIQUE")
def paid_twice(own_rig, skip):
    (bank := Bank(own_rig, treasurers=0)).create(1, reference="PAY-X")
    skip(unique, "check_unique")
    bank.create(2, reference="PAY-X")


@case("COUNTER_INPUT_INVALID")
def negative_amount(own_rig, skip):
    session = Bank(own_rig, treasurers=0).open(-1)
    skip(counters, "check_countable")
    session.transition(SEND)


@case("AGENT_PAUSED")
def delegate_of_a_paused_agent(own_rig, skip):
    session = Bank(own_rig, treasurers=0).open(delegated=True)
    own_rig.principal.pauses.pause("agent", "Stop")
    skip(pauses, "check_not_paused")
    session.transition(SEND)


@case("KERNEL_PAUSED")
def call_while_all_are_paused(own_tools, skip):
    agent = own_tools.hire()
    own_tools.rig.operator.pauses.pause_all("Stop")
    skip(pauses, "check_not_paused")
    agent.call()
