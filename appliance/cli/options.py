"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

TIMEOUT_SECONDS = 30

Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Config = Annotated[Path, Option("--config", metavar="FILE", help="The kernel's configuration.")]
Trust = Annotated[Path, Option("--trust", metavar="FILE", help="The trust file.")]
AllowSimulated = Annotated[bool, Option("--allow-simulated", help="Accept a simulated HSM or TPM.")]
At = Annotated[str | None, Option("--at", metavar="TIME", help="Verify as of this RFC 3339 time.")]
Kernel = Annotated[str, Argument(metavar="HOST:PORT", help="The kernel's gRPC address.")]
