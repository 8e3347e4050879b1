"""The starter folder that `gec policy init` writes."""

from contextlib import ExitStack
from pathlib import Path

from appliance.host import disk
from attestation.errors import AlreadyExists

FILES = ("bundle.toml", "type.json", "policy.cedar", "cases.toml")


def write(folder: Path) -> None:
    """
    Writes all of the starter's files into the folder, or none of them.

    Raises `AlreadyExists` if the folder already has one of them.
    """
    with disk.new_folder(folder), disk.writing(folder), ExitStack() as written:
        for name in FILES:
            try:
                file = written.enter_context(disk.new_file(folder / name, disk.PUBLIC))
            except AlreadyExists as error:
                raise AlreadyExists(f"{folder / name} exists; choose another folder") from error
            file.write(Path(__file__).with_name(name).read_bytes())
            file.flush()
