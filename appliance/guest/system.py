"""Helpers that find the image's devices and run its programs."""

import re
import subprocess
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from attestation.errors import Unavailable

WAIT_SECONDS, POLL_SECONDS = 20, 0.2


def run(*command: object, secret: bytes = b"") -> None:
    done = subprocess.run(list(map(str, command)), input=secret, capture_output=True, check=False)
    if done.returncode:
        output = (done.stderr or done.stdout).decode(errors="replace").strip()
        raise Unavailable(f"{command[0]} exited with status {done.returncode}: {output}")


def start(*command: str) -> subprocess.Popen[bytes]:
    """Starts a background program that runs until the machine is powered off."""
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def describe_privileges(pid: int) -> str:
    status = Path(f"/proc/{pid}/status").read_text()
    return ", ".join(map(" ".join, re.findall(r"^(Uid|CapPrm|NoNewPrivs):\s+(\w+)", status, re.MULTILINE)))


def wait_for(find: Callable[[], Iterable[Path]], what: str) -> list[Path]:
    """Polls until `find` returns a device, because drivers detect their devices asynchronously."""
    deadline = time.monotonic() + WAIT_SECONDS
    while not (found := sorted(find())):
        if time.monotonic() > deadline:
            raise Unavailable(f"the machine has no {what}")
        time.sleep(POLL_SECONDS)
    return found


def find_disk(magic: bytes, what: str) -> Path:
    def starts_with_magic(device: Path) -> bool:
        with suppress(OSError), device.open("rb") as file:
            return file.read(len(magic)) == magic
        return False

    def find() -> Iterable[Path]:
        return filter(
            starts_with_magic,
            (Path("/dev", each.parent.name) for each in Path("/sys/block").glob("*/device")),
        )

    first, *more = wait_for(find, what)
    if more:
        raise Unavailable(f"the machine has more than one {what}")
    return first
