"""The `gec notification` commands."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Typer

from appliance.cli.output import REFUSED, Report
from appliance.cli.remote import calls_kernel

if TYPE_CHECKING:
    from appliance.client import Client

app = Typer(name="notification", help="Test a kernel's webhooks and e-mail.")


@app.command("test")
@calls_kernel
def send_test(
    client: "Client",
    report: Report,
    destination: Annotated[
        str | None, Argument(help="A destination's name in the configuration. The default is all of them.")
    ] = None,
) -> None:
    """
    Have the kernel send a test message (operators only).

    Exits with code 1 if a destination did not take it, or if none is configured.
    """
    problems = client.send_test_notification(destination)
    if not problems:
        raise report.failed("the kernel has no destinations; see docs/notifications.md", REFUSED)
    shown = [f"{name}: {problem or 'delivered'}" for name, problem in problems.items()]
    destinations = problems if report.as_json else shown
    if failed := [name for name, problem in problems.items() if problem]:
        raise report.failed(
            f"the message did not reach {', '.join(failed)}", REFUSED, destinations=destinations
        )
    report.done("Each destination took the message.", destinations=destinations)
