"""Events of a standing instruction. Its use is in the new object's stream, and the others in the kernel's."""

from collections.abc import Iterable

from attestation.encoding import jose
from attestation.records.events.base import Denial, Description, Event, Handling, Topic, not_described
from attestation.records.governance.decision import CedarDecision
from attestation.records.governance.so_type import ZoneValue
from attestation.records.governance.standing_instruction import WHAT, StandingInstruction
from attestation.records.log.header import Header


class InstructionEvent(Event, frozen=True):
    instruction_id: str

    def topics(self, header: Header) -> Iterable[Topic]:
        return [("instruction", self.instruction_id)]


class InstructionGiven(InstructionEvent, frozen=True, tag="STANDING_INSTRUCTION_GIVEN"):
    signed_instruction: str

    handling = Handling.ORDINARY

    @property
    def instruction(self) -> StandingInstruction:
        """Returns the instruction without verifying its signature."""
        return jose.parse(self.signed_instruction, WHAT).read(StandingInstruction)

    def describe(self, header: Header) -> Description:
        given = self.instruction
        summary = f"Lets {given.terms.sub} create up to {given.max_objects} objects of {given.so_type_id}"
        return Description(given.iss, "human", f"{summary}, by the standing instruction {given.jti}")


class InstructionUsed(InstructionEvent, frozen=True, tag="STANDING_INSTRUCTION_USED"):
    """The permit to create an object. It follows the object's SO_CREATED, and its MANDATE_BOUND is next."""

    decision: CedarDecision

    handling = Handling.ORDINARY

    def topics(self, header: Header) -> Iterable[Topic]:
        return [("mandate", header.mandate_id)]

    def describe(self, header: Header) -> Description:
        summary = f"The standing instruction {self.instruction_id} and the policy permit the creation"
        return Description(self.actor(header), "permit", summary)


class CreationDenied(Denial, frozen=True, tag="SO_CREATION_DENIED"):
    instruction_id: str
    zone_a: dict[str, ZoneValue]
    # This is null if the request was denied before it reached Cedar.
    decision: CedarDecision | None
    prohibition_class: str | None

    handling = Handling.ORDINARY

    def describe(self, header: Header) -> Description:
        denial = Denial.describe(self, header)
        fields = ", ".join(f"{name} = {value!r}" for name, value in self.zone_a.items())
        return denial._replace(summary=f"Creation of an object ({fields}): {denial.summary}")


class InstructionRevoked(InstructionEvent, frozen=True, tag="STANDING_INSTRUCTION_REVOKED"):
    """Every mandate that was issued on the instruction ends with this entry. Their own entries follow."""

    revoking_principal: str
    revocation_reason: str

    handling = Handling.WITHDRAWS | Handling.ANCHORED

    def describe(self, header: Header) -> Description:
        summary = f"Revokes the standing instruction {self.instruction_id}"
        return Description(self.revoking_principal, "human", summary, self.revocation_reason)


class InstructionRevocationCompleted(
    InstructionEvent, frozen=True, tag="STANDING_INSTRUCTION_REVOCATION_COMPLETED"
):
    """Every mandate that ended with the instruction now has its own revocation entry."""

    handling = Handling.WITHDRAWS
    describe = not_described


class InstructionReinstated(InstructionEvent, frozen=True, tag="STANDING_INSTRUCTION_REINSTATED"):
    reinstating_principal: str

    handling = Handling.ORDINARY

    def describe(self, header: Header) -> Description:
        summary = f"Reinstates the standing instruction {self.instruction_id}"
        return Description(self.reinstating_principal, "human", summary)
