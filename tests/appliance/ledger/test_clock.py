"""The comparison of the wall clock with the monotonic clock and the TPM's."""

from datetime import UTC, datetime, timedelta

import pytest

from appliance.ledger.clock import KernelClock, SystemTime, Window

START = datetime(2030, 1, 1, tzinfo=UTC)
SECOND, HOUR, DAY, TEN_YEARS = (timedelta(seconds=1), timedelta(hours=1), timedelta(days=1), timedelta(3653))


class Machine:
    """A machine with three clocks, which move only when a test moves them."""

    def __init__(self):
        self.wall, self.monotonic, self.tpm = START, timedelta(), timedelta()
        self.clock = KernelClock(lambda: SystemTime(self.wall, self.monotonic))
        self.run()

    def run(self, passed=timedelta(), jump=timedelta(), pause=timedelta()):
        self.wall += passed + jump
        self.monotonic += passed
        self.tpm += passed + pause
        self.clock.compare_with_tpm(lambda: self.tpm)
        return self.clock.read()


@pytest.mark.parametrize("jump", [TEN_YEARS, DAY, 31 * SECOND, -31 * SECOND, -TEN_YEARS])
def test_after_a_jump_the_time_goes_on_from_the_monotonic_clock_until_the_wall_clock_returns(jump):
    reading = (machine := Machine()).run(SECOND, jump)
    assert reading.now == START + SECOND
    assert reading.fault.endswith("ahead" if jump > timedelta() else "behind")
    assert machine.run(DAY)[::2] == (START + SECOND + DAY, reading.fault)
    assert machine.run(SECOND, -jump)[::2] == (machine.wall, None)


def test_a_small_correction_is_followed_and_the_time_never_goes_back():
    assert (machine := Machine()).run(jump=20 * SECOND)[::2] == (START + 20 * SECOND, None)
    assert machine.run(SECOND, -20 * SECOND)[::2] == (START + 20 * SECOND, None)
    assert machine.run(20 * SECOND).now == machine.wall


@pytest.mark.parametrize("sign", [1, -1])
def test_ordinary_drift_is_followed_but_small_steps_do_not_add_up(sign):
    machine = Machine()
    for _ in range(24 * 30):
        assert machine.run(HOUR, sign * SECOND)[::2] == (machine.wall, None)
    real = machine.wall + 1000 * SECOND
    for _ in range(1000):
        reading = machine.run(SECOND, sign * 5 * SECOND)
    assert reading.fault
    assert abs(reading.now - real) <= 31 * SECOND


def test_after_a_pause_that_only_the_tpm_counted_the_wall_clock_must_catch_up():
    reading = (machine := Machine()).run(SECOND, pause=HOUR)
    assert (reading.now, "behind" in reading.fault) == (START + SECOND, True)
    assert "ahead" in machine.run(jump=DAY).fault
    assert machine.run(jump=HOUR - DAY)[::2] == (START + SECOND + HOUR, None)


def test_a_tpm_that_runs_fast_or_restarts_is_no_fault():
    machine = Machine()
    for _ in range(100):
        assert not machine.run(HOUR, pause=HOUR / 10).fault
    assert not machine.run(SECOND, pause=-machine.tpm).fault


def test_a_clock_that_is_wrong_at_the_start_may_return_to_any_time_in_the_window():
    for wrong in TEN_YEARS, -TEN_YEARS:
        (machine := Machine()).wall += wrong
        machine.clock.start(Window(START, START + 4 * DAY), START)
        assert (machine.run().now, bool(machine.run().fault)) == (START, True)
        assert machine.run(jump=2 * DAY - wrong)[::2] == (START + 2 * DAY, None)
        assert machine.run(jump=DAY).fault


def test_the_kernel_waits_for_the_time_of_a_log_that_ends_in_the_future():
    (machine := Machine()).clock.start(Window(START + DAY, START + DAY), START + DAY)
    assert machine.run(23 * HOUR).fault
    assert machine.run(HOUR)[::2] == (START + DAY, None)
