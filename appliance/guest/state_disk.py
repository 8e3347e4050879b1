"""
The state disk's label, which is followed by an ext4 file system encrypted with plain dm-crypt.

The disk has no LUKS header, because a header would let the host choose the cipher.
"""

from pathlib import Path
from typing import Literal

from msgspec import Struct

from appliance.host import disk
from attestation.encoding import canonical, durable, files
from attestation.encoding.digests import HexDigest
from attestation.errors import Malformed

MAGIC = b"soos-gec state\n\0"
SECTOR_BYTES, DATA_SECTOR = 512, 2048


class Label(Struct, frozen=True, forbid_unknown_fields=True):
    """
    The disk's first sector.

    `salt` and `key_check` are null until the first boot has created the file system.
    """

    version: Literal[1]
    salt: HexDigest | None
    key_check: HexDigest | None

    def __post_init__(self) -> None:
        if (self.salt is None) != (self.key_check is None):
            raise ValueError("salt and key_check must both be set or both be null")

    def to_sector(self) -> bytes:
        return (MAGIC + canonical.encode(self)).ljust(SECTOR_BYTES, b"\0")


def make_state_disk(path: Path, gibibytes: int) -> None:
    with disk.new_file(path) as file:
        file.write(Label(1, None, None).to_sector())
        file.truncate(gibibytes << 30)


def read_label(path: Path) -> Label:
    with files.reading(path) as file:
        sector = file.read(SECTOR_BYTES)
    if not sector.startswith(MAGIC):
        raise Malformed(f"{path} is not a disk from `gec image state`")
    return canonical.decode(sector[len(MAGIC) :].rstrip(b"\0"), Label, "the state disk's label")


def write_label(path: Path, label: Label) -> None:
    with disk.writing(path), path.open("r+b", buffering=0) as file:
        file.write(label.to_sector())
        durable.flush(file)
