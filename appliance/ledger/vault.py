"""
Encrypted storage for Zone B content, the content of tool calls, credentials, web keys and notifications.

Each item has its own data key, which is wrapped by the key of the item's owner.
"""

import secrets
from contextlib import suppress

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from appliance.custody.keys import NONCE_BYTES, ZoneBKeys
from appliance.host.database import DatabaseLocation, SideDatabase
from appliance.host.sqlite import Schema
from attestation.encoding.digests import sha256_hex
from attestation.errors import FailedPrecondition, LogDamaged, VerificationError
from attestation.records.governance.attachment import Attachment

SCHEMA = Schema(
    application_id=int.from_bytes(b"GECB"),
    version=1,
    tables="""
        CREATE TABLE contents (
            attachment_id TEXT PRIMARY KEY, so_id TEXT NOT NULL,
            sealed_key BLOB NOT NULL, content BLOB NOT NULL
        );
        CREATE INDEX contents_by_object ON contents (so_id)
    """,
)
KEY_BYTES, TAG_BYTES = 32, 16
OVERHEAD = NONCE_BYTES + TAG_BYTES
# The length conditions stop an oversized row from being loaded into memory.
_CONTENT = """
    SELECT CAST(sealed_key AS BLOB), CAST(content AS BLOB) FROM contents
    WHERE attachment_id = ? AND length(sealed_key) = ? AND length(content) <= ?
"""
_INSERT = "INSERT INTO contents VALUES (?, ?, ?, ?)"
_REPLACE = """
    INSERT INTO contents VALUES (?, ?, ?, ?) ON CONFLICT (attachment_id)
    DO UPDATE SET so_id = excluded.so_id, sealed_key = excluded.sealed_key, content = excluded.content
"""


class Vault:
    """The thread-safe content store. Stored content is unverified until it matches its entry in the log."""

    def __init__(self, location: DatabaseLocation, keys: ZoneBKeys) -> None:
        self._keys = keys
        self._database = SideDatabase(location, SCHEMA)
        # The owners that had content but no key when `scan_owners` last ran.
        self._keyless = frozenset[str]()

    def scan_owners(self) -> set[str]:
        """
        Returns the owners that have a key or content, and records which of them have content but no key.

        The keys are backed up separately from the databases, so after a restore either may be older.
        """
        with_key = self._keys.owners()
        with_content = {owner for (owner,) in self._database.query("SELECT DISTINCT so_id FROM contents")}
        self._keyless = frozenset(with_content - with_key)
        return with_key | with_content

    def keyless(self) -> list[str]:
        """Returns the owners that still have content and no key."""
        return sorted(filter(self._is_keyless, self._keyless))

    def put(self, entry: Attachment, content: bytes, owner: str | None = None) -> None:
        """
        Stores an attachment.

        `owner` is the name of the object's key, if that differs from the object's id. For an object that came
        from another kernel, it is the transfer's id.
        """
        self.check_key_not_lost(owner := owner or entry.so_id)
        self.keep(entry.attachment_id, owner, _context(entry), content)

    def check_key_not_lost(self, owner: str) -> None:
        if self._is_keyless(owner):
            # A new key would have the same name as the original, which could then not be restored.
            raise FailedPrecondition(
                "the token or the key store has lost this object's key; "
                "restore the key, or detach the earlier attachments"
            )

    def get(self, entry: Attachment, owner: str | None = None) -> bytes:
        """
        Returns an attachment's content. Raises `VerificationError` if it is missing or has been altered.
        """
        content = self.open(entry.attachment_id, owner or entry.so_id, _context(entry), entry.size)
        if sha256_hex(content) != entry.content_hash:
            raise VerificationError("the content does not match the hash in its index entry")
        return content

    def keep(self, name: str, owner: str, context: bytes, content: bytes) -> None:
        """Encrypts and durably stores content. `owner` identifies the key in the HSM or the key store."""
        self._database.change(_INSERT, name, owner, *self._encrypt(owner, context, content))

    def replace(self, name: str, owner: str, context: bytes, content: bytes) -> None:
        """Stores content as `keep` does, and atomically replaces any that has this name."""
        self._database.change(_REPLACE, name, owner, *self._encrypt(owner, context, content))

    def has(self, name: str) -> bool:
        return bool(self._database.query("SELECT 1 FROM contents WHERE attachment_id = ?", name))

    def open(self, name: str, owner: str, context: bytes, max_size: int) -> bytes:
        try:
            [(sealed, stored)] = self._database.raw.query(
                _CONTENT, (name, KEY_BYTES + OVERHEAD, max_size + OVERHEAD)
            )
            key = self._keys.unseal(owner, sealed, context)
            return AESGCM(key).decrypt(stored[:NONCE_BYTES], stored[NONCE_BYTES:], context)
        except (LogDamaged, ValueError, InvalidTag) as error:
            raise VerificationError("the content is missing or damaged") from error

    def names(self) -> list[str]:
        return [name for (name,) in self._database.query("SELECT attachment_id FROM contents")]

    def names_between(self, prefix: str, first: str, last: str) -> list[str]:
        """Returns the names that consist of `prefix` and a rest in this range. It reads only the index."""
        # The pattern excludes other names, wherever the database's collation puts them.
        sql = (
            "SELECT attachment_id FROM contents WHERE attachment_id BETWEEN ? AND ? AND attachment_id LIKE ?"
        )
        return [name for (name,) in self._database.query(sql, prefix + first, prefix + last, f"{prefix}%")]

    def holds(self, entry: Attachment, owner: str) -> bool:
        with suppress(VerificationError):
            return self.get(entry, owner) is not None
        return False

    def remove(self, attachment_id: str) -> None:
        self._database.change("DELETE FROM contents WHERE attachment_id = ?", attachment_id)

    def erase(self, owner: str) -> None:
        """Erases an owner's content idempotently. Destroying the key first makes all copies unreadable."""
        self._keys.destroy(owner)
        self._database.change("DELETE FROM contents WHERE so_id = ?", owner)

    def close(self) -> None:
        self._database.close()

    def _encrypt(self, owner: str, context: bytes, content: bytes) -> tuple[bytes, bytes]:
        """Returns a new data key, sealed, and the content encrypted under it."""
        key, nonce = secrets.token_bytes(KEY_BYTES), secrets.token_bytes(NONCE_BYTES)
        return self._keys.seal(owner, key, context), nonce + AESGCM(key).encrypt(nonce, content, context)

    def _is_keyless(self, owner: str) -> bool:
        return (
            owner in self._keyless
            and bool(self._database.query("SELECT 1 FROM contents WHERE so_id = ? LIMIT 1", owner))
            and not self._keys.holds(owner)
        )


def _context(entry: Attachment) -> bytes:
    """Returns the associated data for both encryption layers, so that no row can be swapped for another."""
    return f"soos-gec zone b 1:{entry.so_id}:{entry.attachment_id}".encode()
