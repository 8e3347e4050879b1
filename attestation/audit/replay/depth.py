"""How much of the log a package holds, and so how much of a decision can be checked."""

from enum import IntEnum


class Depth(IntEnum):
    """Each has all that the one before has."""

    # The policy and the types.
    PERIOD = 1
    # The mandates, the intents and the approvals.
    SESSION = 2
    # The object's state, and what humans have added to the policy.
    OBJECT = 3
    # Every party.
    LOG = 4
