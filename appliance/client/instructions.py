"""The calls for standing instructions, under which an agent creates objects in a principal's name."""

import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from appliance.client.connection import Connection
from appliance.client.mandates import Grant, terms_of
from appliance.client.outcomes import require_outcome
from appliance.client.results import SovereignObject, read_object
from appliance.wire import instruction_pb2 as wire
from appliance.wire.zone import encode_zone
from attestation.encoding import canonical, ids, jose
from attestation.encoding.keys import Signer
from attestation.records.governance.so_type import ZoneValue
from attestation.records.governance.standing_instruction import TYP, WHAT, StandingInstruction


@dataclass(frozen=True)
class CreatedObject:
    """
    An `object` that an agent has created, and the Mandate JWT to pass to `Client.open_session`.

    `repeated` is true if the agent had created it before. `object` is then in its current state.
    """

    object: SovereignObject
    mandate: str
    repeated: bool


@dataclass(frozen=True)
class InstructionStatus:
    """
    A standing instruction, and how much of it is used.

    `status` is `ACTIVE`, `NOT_YET_VALID`, `USED_UP`, `CONSENT_NOT_VALID`, `EXPIRED`, `REVOKED`, or
    `SUSPENDED` until `Instructions.reinstate`. The other fields are as in `Instructions.give`.
    """

    instruction_id: str
    status: str
    principal_id: str
    agent_id: str
    so_type_id: str
    actions: tuple[str, ...]
    bounds: dict[str, Any]
    objects_created: int
    max_objects: int
    expires_at: datetime


class Instructions:
    """
    The calls for standing instructions, available as `Client.instructions`.

    A standing instruction is a principal's signed permission for an agent to create objects in the
    principal's name, and to receive a mandate for each.
    """

    def __init__(self, connection: Connection, key: Signer, party_id: Callable[[], str]) -> None:
        self._connection = connection
        self._key = key
        self._party_id = party_id

    def give(
        self,
        so_type_id: str,
        grant: Grant,
        *,
        max_objects: int,
        bounds: Mapping[str, Mapping[str, object]] | None = None,
        mandate_lifetime: timedelta | None = None,
        designees: Sequence[str] = (),
    ) -> str:
        """
        Signs a standing instruction as a principal, and returns its id.

        The grant's agent may then create up to `max_objects` objects of the type in the caller's name, for
        the grant's `lifetime`. For each, the agent receives a mandate with the grant's terms.

        - `bounds` limits the values that the agent may give Zone A fields, at creation and later. It maps a
          field to any of `min`, `max`, `one_of` and `prefix`, such as `{"amount": {"min": 1, "max": 500}}`.
        - `mandate_lifetime` makes each mandate expire this long after its object is created. No mandate
          outlasts the instruction.
        - `designees` are as in `Client.create_object`.
        """
        now = datetime.now(UTC)
        fields = {
            "version": 1,
            "iss": self._party_id(),
            "aud": self._connection.kernel.kernel_id,
            "jti": ids.uuid7(now, secrets.token_bytes(10)),
            "iat": int(now.timestamp()),
            "so_type_id": so_type_id,
            "terms": terms_of(grant),
            "max_objects": max_objects,
            "bounds": bounds or {},
            "mandate_seconds": None if mandate_lifetime is None else int(mandate_lifetime.total_seconds()),
            "designees": designees,
        }
        signed = jose.sign(canonical.convert(fields, StandingInstruction, WHAT), self._key, TYP)
        return str(
            self._connection.call(wire.GiveInstructionRequest(signed_instruction=signed)).instruction_id
        )

    def create_object(self, instruction_id: str, zone_a: Mapping[str, ZoneValue]) -> CreatedObject:
        """
        Creates an object as the instruction's agent, and returns it with its mandate.

        If the type has a unique field, a second call with exactly the same fields returns the first object,
        so it is safe to retry. Raises `Denied` if the instruction or the policy does not allow the object, or
        another object has the value of a unique field.
        """
        request = wire.UseInstructionRequest(instruction_id=instruction_id, zone_a=encode_zone(zone_a))
        require_outcome(reply := self._connection.call(request), "created")
        created = reply.created
        return CreatedObject(read_object(created.object), created.mandate_jwt, created.repeated)

    def revoke(self, instruction_id: str, reason: str) -> None:
        """
        Permanently revokes an instruction, and with it every mandate that was issued on it.

        The caller must be its principal. As with `Client.revoke_mandate`, each session that is still open
        raises an incident.
        """
        request = wire.RevokeInstructionRequest(instruction_id=instruction_id, reason=reason)
        self._connection.call(request, withdraws=True)

    def reinstate(self, instruction_id: str) -> None:
        """
        Reactivates a suspended instruction. The caller must be its principal.

        A restore of the log suspends every instruction, and replacing a principal's lost keys suspends that
        principal's instructions. The mandates that a restore has suspended need `Mandates.reinstate`.
        """
        self._connection.call(wire.ReinstateInstructionRequest(instruction_id=instruction_id))

    def list(self) -> list[InstructionStatus]:
        """Returns the instructions that the caller gave or holds, oldest first. An auditor sees all."""
        return [_read(each) for each in self._connection.stream(wire.ListInstructionsRequest())]


def _read(reply: wire.ListInstructionsResponse) -> InstructionStatus:
    # A later release may add claims, so these are not read into the strict type.
    claims = canonical.parse_object(reply.instruction_json, WHAT)
    terms = claims["terms"]
    return InstructionStatus(
        instruction_id=claims["jti"],
        status=reply.status,
        principal_id=claims["iss"],
        agent_id=terms["sub"],
        so_type_id=claims["so_type_id"],
        actions=tuple(terms["cedar_actions"]),
        bounds=claims.get("bounds", {}),
        objects_created=reply.objects_created,
        max_objects=claims["max_objects"],
        expires_at=datetime.fromtimestamp(terms["exp"], UTC),
    )
