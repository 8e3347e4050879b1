"""The `gec demo`, `dev` and `bench` commands."""

import os
import shlex
import shutil
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

from rich.console import Console
from rich.text import Text
from typer import Option, Typer

from appliance.cli import options
from appliance.cli.output import printable, reporting

app = Typer()
Signing = Annotated[
    Literal["entry", "batch"],
    Option(help="Whether the kernel signs each log entry (entry) or each commit once (batch)."),
]


@app.command()
def demo(
    folder: Annotated[
        Path, Option("--dir", metavar="FOLDER", help="The folder to write the results to.")
    ] = Path("gec-demo"),
    as_json: options.Json = False,
) -> None:
    """
    Run an example from start to finish on simulated hardware.

    The demo writes an audit package, a report and other files that anyone can verify.
    """
    with reporting(as_json) as report:
        from appliance.dev import demo

        narrator = _Narrator(Console(stderr=as_json, soft_wrap=True))
        result = demo.run(folder, narrator)
        if as_json:
            report.done("", dir=folder, **asdict(result))
            return
        narrator.chapter("Verify the log yourself. The hardware is simulated, so you need --allow-simulated")
        paths = str(folder / demo.AUDIT), "--trust", str(folder / demo.TRUST)
        narrator.note(f"{_own_name()} verify audit {shlex.join(paths)} --allow-simulated")


@app.command()
def dev(
    folder: Annotated[
        Path, Option("--dir", metavar="FOLDER", help="The folder for the appliance's state and keys.")
    ],
    signing: Signing = "entry",
    custody: Annotated[
        Literal["hsm", "tpm"] | None,
        Option(
            help="Where to keep the kernel's keys: in SoftHSM (hsm, the default for a new folder) or "
            "sealed by the TPM (tpm)."
        ),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """
    Run a development kernel on simulated hardware.

    It listens on free loopback ports until it receives SIGINT or SIGTERM. While it runs, ready.json in the
    folder contains its addresses and the path of its trust file.

    A new folder starts with example parties, their keys, the booking type and its policy bundle, and a sample
    booking. To add your own types and policies, use `gec policy init` and `gec policy load-dev`. To add your
    own MCP servers, define them as [upstreams.NAME] in gateway.toml in the folder, then restart this command.
    See docs/tools.md.
    """
    with reporting(as_json) as report:
        from msgspec.structs import asdict

        from appliance.dev.appliance import run
        from appliance.dev.layout import DevFolder

        layout = DevFolder(folder)
        serving = "A development appliance is serving, on SIMULATED hardware. Ctrl-C stops it."
        failing = (
            "A development appliance is running on SIMULATED hardware, but not serving, because a component "
            "has failed. Ctrl-C stops it."
        )
        run(
            layout,
            lambda ready: report.done(serving, **asdict(ready), keys=layout.keys),
            signing,
            custody,
            lambda ready, causes: report.done(failing, **asdict(ready), keys=layout.keys, failed=causes),
        )


@app.command()
def bench(
    signing: Signing = "entry",
    seconds: Annotated[float, Option(min=0.1, max=3600, help="How many seconds to apply the load for.")] = 10,
    callers: Annotated[int, Option(min=1, max=512, help="The number of concurrent callers.")] = 64,
    streaming: Annotated[
        bool,
        Option(
            "--stream/--unary",
            help="Send all requests over one gRPC stream, or make one gRPC call per request.",
        ),
    ] = True,
    as_json: options.Json = False,
) -> None:
    """
    Benchmark transitions on a temporary, simulated kernel.

    Measures the throughput and latency of permitted transitions, then verifies the resulting log.
    """
    with reporting(as_json) as report:
        from appliance.dev import bench

        figures = bench.run(bench.Load(signing, seconds, callers, streaming))
        report.done("Measured on SIMULATED hardware. The log verifies.", **asdict(figures))


def _own_name() -> str:
    """Returns the command that runs `gec` again. `make demo` runs it from a folder that is not in PATH."""
    own = Path(sys.argv[0])
    return shlex.quote(os.path.relpath(own)) if own.name == "gec" and not shutil.which("gec") else "gec"


class _Narrator:
    def __init__(self, console: Console) -> None:
        self._console = console
        self._chapters = 0

    def chapter(self, title: str) -> None:
        self._chapters += 1
        self._console.print(Text(f"\n{self._chapters}. {title}", "bold"))

    def note(self, text: str) -> None:
        self._console.print(Text(("   " if self._chapters else "") + printable(text), "yellow"))

    def accepted(self, text: str) -> None:
        self._console.print(Text.assemble(("   ok       ", "green"), printable(text)))

    def refused(self, text: str) -> None:
        self._console.print(Text.assemble(("   refused  ", "red"), printable(text)))
