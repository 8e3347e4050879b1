"""A log from simulated hardware with the types of event that no earlier sample has, for its stored state."""

from pathlib import Path

from attestation.verify import load_trust, verify_audit
from tests.support.released import LATER

FOLDER = Path(__file__).parent / "5-rare-events"


def test_the_log_verifies():
    trust = load_trust(FOLDER / "trust.toml")
    result = verify_audit(FOLDER / "audit.zip", trust, at=LATER, allow_simulated=True)
    assert (result.entries, len(result.restorations)) == (204, 1)
