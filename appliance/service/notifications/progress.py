"""
What a destination has been told, kept in the vault.

The vault is in the database that a shadow takes over and a backup copies. It also authenticates each record,
so the host cannot edit one to have the kernel send words of the host's choice.
"""

import asyncio
from typing import Generic, TypeVar

import msgspec

from appliance.ledger.vault import Vault
from attestation.errors import VerificationError

T = TypeVar("T")

# This takes the place of an object id in the vault, so all records share one key.
OWNER = "notifications"
MAX_BYTES = 64 << 20


class Progress(Generic[T]):
    def __init__(self, vault: Vault, destination: str, topic: str, shape: type[T]) -> None:
        self._vault, self._shape = vault, shape
        self._name = f"notifications-{topic}-{destination}"
        self._context = f"soos-gec notifications 1:{self._name}".encode()

    async def load(self) -> T | None:
        """Returns the record, or None if there has never been one. Raises `VerificationError` for damage."""
        if not await asyncio.to_thread(self._vault.has, self._name):
            return None
        stored = await asyncio.to_thread(self._vault.open, self._name, OWNER, self._context, MAX_BYTES)
        try:
            return msgspec.json.decode(stored, type=self._shape)
        except msgspec.DecodeError as error:
            raise VerificationError("the record has another format") from error

    async def save(self, record: T) -> None:
        content = msgspec.json.encode(record)
        await asyncio.to_thread(self._vault.replace, self._name, OWNER, self._context, content)
