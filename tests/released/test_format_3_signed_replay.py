"""A log from simulated hardware, whose publishers signed a replay with one change of each kind."""

from pathlib import Path

from attestation.verify import load_trust, verify_audit
from tests.support.released import LATER

FOLDER = Path(__file__).parent / "3-signed-replay"


def test_the_replay_is_still_confirmed():
    trust = load_trust(FOLDER / "trust.toml")
    [found] = verify_audit(FOLDER / "audit.zip", trust, at=LATER, allow_simulated=True).signed_replays
    signed = found.signed
    counts = signed.newly_permitted, signed.newly_denied, signed.newly_held, signed.other_approvers
    assert (found.status, signed.decisions, counts) == ("confirmed", 8, (1, 1, 1, 1))
