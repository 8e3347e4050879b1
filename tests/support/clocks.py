"""Simulates the passing of time, and jumps of the wall clock. The machine's own clocks never change."""

from datetime import timedelta

from tpm2_pytss.constants import ESYS_TR

from appliance.custody.tpm import Tpm
from appliance.ledger.clock import SystemTime, system_time


def shifted_time(passed, jump=timedelta()):
    """Reads both clocks as if `passed` had gone by, and as if the wall clock had also jumped by `jump`."""
    wall, monotonic = system_time()
    return SystemTime(wall + passed + jump, monotonic + passed)


def advance_tpm(settings, passed):
    """Sets a simulated TPM's clock forward. A kernel that starts compares it with the wall clock."""
    with Tpm(settings).connected() as tpm:
        now = int(tpm.esapi.read_clock().clockInfo.clock)
        # The margin covers the time between the two commands, because a TPM refuses to set its clock back.
        tpm.esapi.clock_set(now + max(passed // timedelta(milliseconds=1), 5000), ESYS_TR.OWNER)
