"""Takes encrypted backups, and reviews content after a recovery."""

from typing import BinaryIO

from appliance.client.connection import Connection
from appliance.wire import backup_pb2 as wire


class Backups:
    """Encrypted backups and what follows a recovery from one, available as `Client.backups`."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def take(self, file: BinaryIO, *, wait_seconds: int = 0) -> None:
        """
        Writes an encrypted backup to `file`. The caller must be an auditor or an operator.

        The kernel first waits for `wait_seconds`, unless an erasure, a detachment or a restart makes a backup
        due earlier.
        """
        for reply in self._connection.stream(wire.TakeBackupRequest(wait_seconds=wait_seconds)):
            file.write(reply.chunk)

    def confirm_stored(self, sha256: str) -> None:
        """Tells the kernel that its last backup, whose signed statement has this `sha256`, is stored."""
        self._connection.call(wire.ConfirmBackupRequest(sha256=sha256))

    def confirm_content(self, so_id: str) -> None:
        """
        Makes the content that a recovery has withheld from an object readable again.

        The caller must be the object's principal.
        """
        self._connection.call(wire.ConfirmContentRequest(so_id=so_id))

    def discard_content(self, so_id: str, attachment_id: str | None = None) -> None:
        """
        Permanently discards one attachment, or all content, of an object that a recovery has withheld.

        The caller must be an operator or the object's principal.
        """
        request = wire.DiscardContentRequest(so_id=so_id, attachment_id=attachment_id)
        self._connection.call(request, withdraws=True)
