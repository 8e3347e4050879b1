"""Provides the in-memory kernel's substitutes for a disk, an HSM, a TPM and a network."""

import asyncio
import secrets
import sqlite3
import threading
from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace

import grpc
import httpx
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from appliance.client.site import Site
from appliance.custody.keys import NONCE_BYTES
from appliance.host import sqlite
from appliance.identity.attester import Attester, Deployment
from attestation.encoding.keys import Jwk
from attestation.errors import VerificationError
from attestation.records.identity.certificate import Certificate, Platform


class MemoryDatabase(sqlite.Database):
    """Keeps an SQLite database in memory. It also acts as the location from which to reopen the database."""

    def __init__(self):
        self._path, self._lock, self._connection = Path("memory"), threading.Lock(), None

    def session(self):
        return self

    def opened(self, schema):
        if self._connection is None:
            self._connection = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
            self._connection.executescript(schema.tables)
        return self


class MemoryZoneBKeys:
    def __init__(self):
        self._keys = {}

    def holds(self, so_id):
        return so_id in self._keys

    def owners(self):
        return set(self._keys)

    def seal(self, so_id, secret, context):
        key, nonce = self._keys.setdefault(so_id, secrets.token_bytes(32)), secrets.token_bytes(NONCE_BYTES)
        return nonce + AESGCM(key).encrypt(nonce, secret, context)

    def unseal(self, so_id, sealed, context):
        try:
            return AESGCM(self._keys[so_id]).decrypt(sealed[:NONCE_BYTES], sealed[NONCE_BYTES:], context)
        except (KeyError, InvalidTag) as error:
            raise VerificationError("the key is gone, or did not seal this") from error

    def destroy(self, so_id):
        self._keys.pop(so_id, None)


class NoFollowers(tuple):
    """No anchor, transparency service or witness follows the log."""

    synchronous = registrars = witnesses = ()

    def backpressure(self):
        return None


def certify(folder, kernel_key, publishers, now):
    return Certificate(
        1,
        Jwk.of(folder.key("operator").public_key()),
        Jwk.of(kernel_key.public_key()),
        Platform("", (), simulated=True),
        tuple(Jwk.of(folder.key(name).public_key()) for name in publishers),
        now - timedelta(days=1),
        now + timedelta(days=365),
    )


class ManifestIssuer(Attester):
    """Issues real manifests, with no evidence behind them."""

    def __init__(self, key, deployment: Deployment):
        self._key = SimpleNamespace(sign=key.sign, public_key=key.public_key, custody="hsm")
        self._deployment, self._certificate, self.key_custody = deployment, deployment.certificate, "hsm"
        self._version, self._simulated, self._platform_key, self._signed = "0", True, None, None
        self._clock_epoch = 0
        measurements = SimpleNamespace(last_manifest=None)
        measurements.measure = lambda *found: setattr(measurements, "last_manifest", found[-1].sha256)
        self.machine = SimpleNamespace(tee=None, measurements=measurements)

    def evidence(self, *_):
        return SimpleNamespace(to_cmw=dict)


class CallFailed(grpc.RpcError):
    def __init__(self, code, details):
        self.code, self.details = lambda: code, lambda: details


class _ServerContext:
    def __init__(self, metadata):
        self.invocation_metadata, self.written = lambda: metadata, []

    def time_remaining(self):
        return None

    def peer(self):
        return "ipv4:127.0.0.1:1"

    async def write(self, body):
        self.written.append(body)

    async def abort(self, code, details):
        raise CallFailed(code, details)


class MemoryChannel:
    """Has the methods of a gRPC channel that the client uses, and calls the kernel's handlers directly."""

    def __init__(self, rig):
        self._rig = rig

    def unary_unary(self, path, _, decode):
        def call(body, _=None, metadata=()):
            return decode(self._rig.wait(self._handler(path).unary_unary(body, _ServerContext(metadata))))

        return call

    def unary_stream(self, path, _, decode):
        def call(body, metadata=()):
            self._rig.wait(self._handler(path).unary_stream(body, context := _ServerContext(metadata)))
            return map(decode, context.written)

        return call

    def stream_unary(self, path, _, decode):
        def call(bodies, _=None, metadata=()):
            async def messages():
                for body in bodies:
                    yield body

            return decode(
                self._rig.wait(self._handler(path).stream_unary(messages(), _ServerContext(metadata)))
            )

        return call

    def close(self):
        pass

    def _handler(self, path):
        found = (each.service(SimpleNamespace(method=path)) for each in self._rig.handlers)
        return next(filter(None, found))


class MemoryTransport(httpx.BaseTransport):
    """Hands HTTP requests to the kernel's web application."""

    def __init__(self, rig):
        self._rig = rig

    def handle_request(self, request):
        async def exchange():
            response = await httpx.ASGITransport(self._rig.app).handle_async_request(request)
            content = httpx.ByteStream(await response.aread())
            return httpx.Response(response.status_code, headers=response.headers, stream=content)

        return self._rig.wait(asyncio.wait_for(exchange(), 60))


class MemorySite(Site):
    def __init__(self, rig, kernel):
        self._origin, self._timeout, self.kernel = httpx.URL(rig.https), 60, kernel
        self._http = httpx.Client(transport=MemoryTransport(rig))
