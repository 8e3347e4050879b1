"""The `gec clock` commands."""

from datetime import UTC
from typing import Annotated

from typer import Option, Typer

from appliance.cli import options
from appliance.cli.output import REFUSED, reporting
from appliance.cli.remote import Key, calling_unattested
from attestation.errors import FailedPrecondition

app = Typer(name="clock", help="Confirm a kernel's system clock.")


@app.command()
def confirm(
    address: options.Kernel,
    key: Key,
    reason: Annotated[
        str, Option(help="Why the clock is right, such as a long downtime. The log records it.")
    ],
    as_json: options.Json = False,
) -> None:
    """
    Confirm a system clock that the kernel finds implausible (operators only).

    The kernel accepts its system clock if that agrees with this machine's. It then runs every timer that is
    due by that time, including erasure after a retention period.

    The command does not attest the kernel, so it takes neither --trust nor --allow-simulated.
    """
    with reporting(as_json) as report:
        from appliance.wire.clock_pb2 import ConfirmClockRequest

        with calling_unattested(address, key) as call:
            try:
                reply = call(ConfirmClockRequest(reason=reason))
            except FailedPrecondition as error:
                raise report.failed(str(error), REFUSED) from error
        before, confirmed = reply.kernel_time.ToDatetime(UTC), reply.system_time.ToDatetime(UTC)
        waits = " The kernel's time stands still until the system clock reaches it." * (confirmed < before)
        report.done(
            f"The clock is confirmed.{waits}",
            log_index=reply.log_index,
            kernel_time=before,
            system_time=confirmed,
        )
