import tempfile
from pathlib import Path


def disk_for_tests():
    """Returns the folder for temporary files, or /tmp if scripts/test_folder.sh has chosen one in memory."""
    folder = Path(tempfile.gettempdir())
    return Path("/tmp") if folder.is_relative_to("/dev/shm") else folder  # noqa: S108
