from datetime import UTC, datetime, timedelta

import pytest

from attestation.errors import VerificationError
from attestation.records.events import ClockConfirmed
from attestation.rules.clock import check_confirmation

EARLIER = datetime(2030, 1, 1, tzinfo=UTC)
LATER = EARLIER + timedelta(days=1)


@pytest.mark.parametrize(("kernel_time", "system_time"), [(EARLIER, LATER), (LATER, EARLIER)])
def test_a_confirmation_is_dated_at_the_later_of_the_kernels_and_the_systems_time(kernel_time, system_time):
    event = ClockConfirmed(kernel_time, system_time, system_time, "The clock is right")
    check_confirmation(event, LATER)
    for wrong in EARLIER, LATER + timedelta(seconds=1):
        with pytest.raises(VerificationError, match="not dated at the time that it confirms"):
            check_confirmation(event, wrong)
