"""Answers a verifier's challenge, for gRPC and HTTPS alike."""

import asyncio
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from functools import partial
from typing import TypeVar

from appliance.api.backend import Backend
from attestation.errors import Malformed, Overloaded, Unavailable
from attestation.platforms.activation import Activate
from attestation.records.evidence import Evidence, check_nonce, last_measured
from attestation.records.manifest import SignedManifest

T = TypeVar("T")

MAX_WAITING = 128
ATTEMPTS = 3
MAX_CREDENTIAL_BYTES, SEED_BYTES = 68, 256


class TpmQueue:
    """Anyone may ask and a TPM is slow, so challenges take turns and leave the other threads free."""

    def __init__(self, activate: Activate) -> None:
        self._activate = activate
        self._turn = asyncio.Lock()
        self._waiting = 0
        # A caller who hangs up leaves its turn, and its command goes on.
        self._thread = ThreadPoolExecutor(1, "tpm")

    async def run(self, command: Callable[[], T]) -> T:
        """Within a turn."""
        return await asyncio.wrap_future(self._thread.submit(command))

    async def activate(self, credential: bytes, seed: bytes) -> bytes:
        if not (0 < len(credential) <= MAX_CREDENTIAL_BYTES and len(seed) == SEED_BYTES):
            raise Malformed(f"a credential has 1 to {MAX_CREDENTIAL_BYTES} bytes, and its seed {SEED_BYTES}")
        async with self.in_turn():
            return await self.run(partial(self._activate, credential, seed))

    @asynccontextmanager
    async def in_turn(self) -> AsyncIterator[None]:
        if self._waiting >= MAX_WAITING:
            raise Overloaded(f"{MAX_WAITING} challenges are waiting; try again later")
        self._waiting += 1
        try:
            async with self._turn:
                yield
        finally:
            self._waiting -= 1


class Challenges:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self.queue = TpmQueue(backend.attester.activate)

    async def manifest(self) -> SignedManifest:
        return await self._backend.run(self._backend.attester.current)

    async def answer(self, nonce: bytes) -> tuple[SignedManifest, Evidence]:
        check_nonce(nonce)
        async with self.queue.in_turn():
            return await self._quote(nonce)

    async def _quote(self, nonce: bytes) -> tuple[SignedManifest, Evidence]:
        for _ in range(ATTEMPTS):
            manifest, now = await self._backend.run(
                lambda each: (self._backend.attester.current(each), each.now)
            )
            evidence = await self.queue.run(partial(self._backend.attester.evidence, nonce, manifest, now))
            # A new bundle may have been measured between the two steps.
            if last_measured(evidence.runtime_log, "manifest") == manifest.hash:
                return manifest, evidence
        raise Unavailable("the manifest keeps changing; try again")
