"""The folder of a SoftHSM token, as the image and a development appliance keep it."""

import secrets
from pathlib import Path

from appliance.host import disk

CONFIGURATION, TOKENS = "softhsm2.conf", "tokens"


def configure(folder: Path) -> None:
    disk.make_folder(folder / TOKENS)
    disk.write_file(folder / CONFIGURATION, f"directories.tokendir = {folder / TOKENS}\nlog.level = ERROR\n")


def init_arguments(label: str, pin: str) -> list[str]:
    """For softhsm2-util. Nobody keeps the security officer's PIN."""
    return ["--init-token", "--free", "--label", label, "--pin", pin, "--so-pin", secrets.token_hex(16)]


def safeguard(folder: Path) -> None:
    """
    Keeps a copy of the file that unlocks each key, and puts it back if that file was cut short.

    SoftHSM empties and rewrites it at each login, so a crash or a full disk just then would lose the token.
    """
    for path in (folder / TOKENS).glob("*/token.object"):
        copy, found = folder / f"{path.parent.name}.kept", path.read_bytes()
        kept = copy.read_bytes() if copy.exists() else b""
        if len(found) < len(kept):
            disk.write_file(path, kept, disk.PRIVATE)
        else:
            disk.write_file(copy, found, disk.PRIVATE)
