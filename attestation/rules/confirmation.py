"""
The confirmation of parties after a restore of the log.

The lost entries may have revoked any party, so no party's key counts until an operator confirms it. That
includes calls that withdraw authority, because a revocation is permanent and the key may be a thief's.
"""

from collections.abc import Iterable, MutableMapping
from typing import Final

from attestation.errors import VerificationError
from attestation.rules.views import StateView

# The first revision of the rules in which a restore suspends parties.
FIRST_REVISION: Final = 1


def live_keys(state: StateView) -> dict[str, str]:
    """Returns the parties that a restore suspends, as a map from each key's fingerprint to the party's id."""
    return {
        key: name for name in state.parties if state.live_party(name) for key in state.keyring.history(name)
    }


def extend_suspension(state: StateView, waiting: MutableMapping[str, str], party_id: str) -> None:
    """Suspends the newest key of a party that awaits confirmation."""
    keys = state.keyring.history(party_id)
    if keys[0] in waiting:
        waiting[keys[-1]] = party_id


def end_suspension(state: StateView, waiting: MutableMapping[str, str], party_id: str) -> None:
    for key in state.keyring.history(party_id):
        waiting.pop(key, None)


def check_confirmed(state: StateView, fingerprints: Iterable[str]) -> None:
    for key in fingerprints:
        if party_id := state.unconfirmed_parties.get(key):
            raise VerificationError(
                f"the party {party_id} is suspended until an operator confirms it with `gec party confirm`"
            )


def check_parties_confirmed(state: StateView, party_ids: Iterable[str]) -> None:
    check_confirmed(state, (key for name in party_ids for key in state.keyring.current(name)))
