"""Child processes that never outlive this one."""

import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from attestation.errors import Unavailable

GEC = (sys.executable, "-P", "-m", "appliance.cli")
START_SECONDS, STOP_SECONDS, POLL_SECONDS = 60, 15, 0.02
PACKAGE_OF = {"swtpm_setup": "swtpm-tools", "softhsm2-util": "softhsm2", "setpriv": "util-linux"}

Process = subprocess.Popen[str]


def find_tool(name: str) -> str:
    path = shutil.which(name)
    if path is None:
        raise Unavailable(f"{name} is not installed; on Debian it is in {PACKAGE_OF.get(name, name)}")
    return path


def run_tool(name: str, arguments: Sequence[str], folder: Path) -> None:
    done = subprocess.run(
        _tethered([find_tool(name), *arguments]), cwd=folder, capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise Unavailable(f"{name} failed: {(done.stdout + done.stderr).strip()}")


@contextmanager
def child(command: Sequence[str], folder: Path | None = None) -> Iterator[Process]:
    """In a process group of its own, so that Ctrl-C stops the parts in order."""
    with subprocess.Popen(
        _tethered(command),
        cwd=folder,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
        process_group=0,
    ) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(STOP_SECONDS)
            except subprocess.TimeoutExpired:
                process.kill()


def wait_until(ready: Callable[[], bool], process: Process, what: str) -> None:
    deadline = time.monotonic() + START_SECONDS
    while not ready():
        if process.poll() is not None or time.monotonic() > deadline:
            raise Unavailable(f"{what} did not start")
        time.sleep(POLL_SECONDS)


def _tethered(command: Sequence[str]) -> list[str]:
    """Linux kills it when the thread that started it ends, even by `kill -9`."""
    return [find_tool("setpriv"), "--pdeathsig", "KILL", "--", *command]
