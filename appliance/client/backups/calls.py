"""Takes encrypted backups, and reviews content after a recovery."""

from typing import BinaryIO

from appliance.client.connection import Connection
from appliance.wire import backup_pb2 as wire


class Backups:
    """The calls that take encrypted backups and finish a recovery, available as `Client.backups`."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def take(self, file: BinaryIO, *, wait_seconds: int = 0) -> None:
        """
        Writes an encrypted backup to `file`. The caller must be an auditor or an operator.

        The kernel waits up to `wait_seconds` before it takes the backup. It takes it earlier if content was
        erased, an attachment was removed or the kernel has restarted, since a new backup is then due.
        """
        for reply in self._connection.stream(wire.TakeBackupRequest(wait_seconds=wait_seconds)):
            file.write(reply.chunk)

    def confirm_stored(self, sha256: str) -> None:
        """Tells the kernel that its last backup, whose signed statement has this `sha256`, is stored."""
        self._connection.call(wire.ConfirmBackupRequest(sha256=sha256))

    def confirm_content(self, so_id: str) -> None:
        """
        Makes an object's content, such as its attachments, readable again after a recovery from a backup.

        The kernel withholds that content, because the backup may contain some that was erased later. Remove
        any such content with `discard_content` first. The caller must be the object's principal.
        """
        self._connection.call(wire.ConfirmContentRequest(so_id=so_id))

    def discard_content(self, so_id: str, attachment_id: str | None = None) -> None:
        """
        Permanently discards one attachment, or all of an object's content, while it is withheld.

        The kernel withholds content after a recovery from a backup, until `confirm_content`.

        The caller must be an operator or the object's principal.
        """
        request = wire.DiscardContentRequest(so_id=so_id, attachment_id=attachment_id)
        self._connection.call(request, withdraws=True)
