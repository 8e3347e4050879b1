"""What a decision is given."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from appliance.kernel.decision import Draft, Moment
from appliance.kernel.mandate_steps import MandateSettings
from appliance.kernel.state import State
from attestation.encoding.keys import Signer

# The ledger applies each draft before it asks for the next, so a decision sees its own earlier entries.
# If the decision raises, all of them are undone.
Drafts = Iterator[Draft]


@dataclass(frozen=True)
class Turn:
    state: State
    moment: Moment
    # The fingerprint of the key that made the call. For an automatic step, the kernel's own.
    caller: str
    settings: MandateSettings
    # For what the kernel signs inside an entry. Ed25519 is deterministic, so a decision stays a function.
    signer: Signer

    @property
    def now(self) -> datetime:
        return self.moment.now
