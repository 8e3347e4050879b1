"""The rules about the kernel's time."""

from datetime import datetime

from attestation.encoding import times
from attestation.errors import VerificationError
from attestation.records.events import ClockConfirmed

# From this revision of the rules, even an entry that grants nothing needs a valid certificate.
VALIDITY_REVISION = 1


def check_confirmation(event: ClockConfirmed, occurred_at: datetime) -> None:
    """Checks that the operator's clock agrees with the system clock, and that the entry has that time."""
    if abs(event.system_time - event.operator_time) > times.CLOCK_SKEW:
        raise VerificationError(
            f"the kernel's system clock says {times.show(event.system_time)}, and the operator's clock "
            f"says {times.show(event.operator_time)}; correct the one that is wrong"
        )
    if occurred_at != max(event.kernel_time, event.system_time):
        raise VerificationError("the confirmation of the clock is not dated at the time that it confirms")
