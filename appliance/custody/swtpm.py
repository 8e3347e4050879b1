"""
The state of swtpm, the simulated TPM.

swtpm replaces its state file without syncing it. A loss of power could therefore undo a write to the TPM, or
leave the file empty, which would lose every key and secret that the TPM protects.
"""

from pathlib import Path

from appliance.host import disk
from attestation.encoding import durable

STATE, COPY = "tpm2-00.permall", "tpm2-00.permall.kept"


def keep(folder: Path) -> None:
    """Makes the state durable, and keeps a copy, because swtpm may replace the file again at any time."""
    state, copy = folder / STATE, folder / COPY
    with disk.exclusive(folder, wait=True), disk.writing(state):
        found = state.read_bytes()
        if not copy.exists() or copy.read_bytes() != found:
            durable.sync(state)
            disk.write_file(copy, found, disk.PRIVATE)


def restore(folder: Path) -> None:
    """Restores the copy if a loss of power has emptied the state. Call it before swtpm starts."""
    state, copy = folder / STATE, folder / COPY
    with disk.writing(state):
        if copy.exists() and not (state.exists() and any(state.read_bytes())):
            disk.write_file(state, copy.read_bytes(), disk.PRIVATE)
