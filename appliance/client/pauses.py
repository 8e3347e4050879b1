"""The calls that pause and resume agents."""

from dataclasses import dataclass
from datetime import UTC, datetime

from appliance.client.connection import Connection
from appliance.wire import control_pb2 as wire


@dataclass(frozen=True)
class Pause:
    """
    A pause that is in force.

    - `agent` is a party id or a DID. It is None if every agent is paused.
    - `cause` is `OPERATOR`, `PRINCIPAL`, `DENIALS` (the bundle's limit on denials) or `TIER_0A` (an attempt
      at an action that is always prohibited).
    - `principal_id` is the principal who may end the pause. An operator may end any.
    """

    agent: str | None
    cause: str
    principal_id: str | None
    reason: str
    since: datetime


class Pauses:
    """
    The calls that pause and resume agents, available as `Client.pauses`.

    A pause takes effect at once on every object, and also stops sub-agents from using any authority that the
    agent has delegated. It revokes nothing. The log keeps each `reason` permanently.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def pause(self, agent: str, reason: str) -> None:
        """
        Pauses the agent with this party id or DID. Its requests are then denied with `AGENT_PAUSED`.

        The caller must be an operator, or a principal who has ever granted authority to the agent.
        """
        self._connection.call(wire.PauseRequest(agent=agent, reason=reason), withdraws=True)

    def resume(self, agent: str, reason: str) -> None:
        """
        Ends an agent's pauses.

        An operator ends all of them. A principal ends only those whose `Pause.principal_id` is that
        principal. The agent stays paused if any other pause remains.
        """
        self._connection.call(wire.ResumeRequest(agent=agent, reason=reason))

    def pause_all(self, reason: str) -> None:
        """Pauses every agent, whose requests are then denied with `KERNEL_PAUSED`. For operators only."""
        self._connection.call(wire.PauseRequest(every_agent=True, reason=reason), withdraws=True)

    def resume_all(self, reason: str) -> None:
        """Ends the pause that `pause_all` started. The pauses of single agents stay. For operators only."""
        self._connection.call(wire.ResumeRequest(every_agent=True, reason=reason))

    def list(self) -> list[Pause]:
        """Returns the pauses, oldest first. A principal sees those that stop its own agents."""
        return [
            Pause(
                each.agent or None,
                each.cause,
                each.principal_id or None,
                each.reason,
                each.since.ToDatetime(UTC),
            )
            for each in self._connection.stream(wire.ListPausesRequest())
        ]
