"""
Provides a stand-in OpenID provider that issues any token a test asks for, including invalid ones.

tests/console/test_sign_in.py uses a third party's provider instead.
"""

import json
import secrets
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl

import jwt
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance.kernel.registry.sign_ins import unlinked_humans
from appliance.service.sign_in.settings import SignInSettings
from appliance.service.sign_in.storage import evidence_at
from appliance.wire import sign_in_pb2 as wire
from attestation.appraisal.trust import IdentityProvider
from attestation.audit.id_tokens import IdTokens
from attestation.audit.replay.depth import Depth
from attestation.audit.replay.replay import Replay
from attestation.encoding import canonical
from attestation.encoding.keys import Jwk
from attestation.records import events
from attestation.records.identity.id_token import read_key_set
from attestation.records.identity.sign_in import SignInLine, nonce_for

CLIENT = "gec-console"
GROUPS = {"Payments": ["treasury"], "Risk": ["risk"]}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self._answer(200, self.server.provider.key_set)

    def do_POST(self):
        provider, body = self.server.provider, self.rfile.read(int(self.headers["Content-Length"]))
        provider.requests.append((form := dict(parse_qsl(body.decode())), self.headers["Authorization"]))
        token = provider.codes.pop(form["code"], None)
        self._answer(*(200, {"id_token": token}) if token else (400, {"error": "invalid_grant"}))

    def _answer(self, status, value):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(value).encode())

    def log_message(self, *_):
        pass


class StandInProvider:
    def __init__(self, issuer):
        self.issuer, self.codes, self.requests = issuer, {}, []
        self.settings = SignInSettings(issuer, f"{issuer}/auth", f"{issuer}/token", f"{issuer}/jwks")
        self.rotate()

    def rotate(self, key=None, algorithm="ES256"):
        self.key, self.algorithm = key or ec.generate_private_key(ec.SECP256R1()), algorithm
        self.kid = secrets.token_hex(4)
        jwk = jwt.get_algorithm_by_name(algorithm).to_jwk(self.key.public_key(), as_dict=True)
        self.key_set = {"keys": [jwk | {"kid": self.kid}]}

    def trusted(self, **changes):
        """Returns what a trust file would say about this provider and its current key."""
        keys = read_key_set(json.dumps(self.key_set), "the keys")
        fields = {"issuer": self.issuer, "client_id": CLIENT, "keys": keys, "require_tokens": False}
        return IdentityProvider(**fields | changes)

    def enable(self, rig, **options):
        return rig.operator.sign_in.enable(self.issuer, CLIENT, **{"groups": GROUPS} | options)

    def sign(self, claims, **header):
        return jwt.encode(claims, self.key, self.algorithm, {"kid": self.kid} | header)

    def request(self, rig, key, subject, groups=("Payments",), *, sign=None, **changes):
        """Returns the call that a browser makes after the person has authenticated. None omits a claim."""
        jwk, salt, now = Jwk.of(key.public_key()), secrets.token_hex(32), int(rig.now().timestamp())
        claims = {
            **{"iss": self.issuer, "aud": CLIENT, "iat": now, "exp": now + 600},
            **{"sub": subject, "name": f"Name of {subject}", "groups": groups},
            "nonce": nonce_for(rig.kernel_id, jwk.fingerprint, salt),
        } | changes
        claims = {name: value for name, value in claims.items() if value is not None}
        self.codes[code := secrets.token_hex(8)] = (sign or self.sign)(claims)
        return wire.SignInRequest(code=code, code_verifier="v" * 43, salt=salt, public_key=jwk.x)

    def sign_in(self, rig, subject, groups=("Payments",), key=None, **changes):
        """Signs in with a new key, and returns the key's client."""
        client = rig.client(key := key or Ed25519PrivateKey.generate())
        reply = client._connection.call(self.request(rig, key, subject, groups, **changes))
        client.party_id = reply.party_id
        return client


@contextmanager
def stand_in_provider():
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.provider = StandInProvider(f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server.provider
        finally:
            server.shutdown()


def trust_table(provider):
    """Returns the lines of a trust file that name the provider, and require its tokens."""
    return (
        f'\n[[identity_providers]]\nissuer = "{provider.issuer}"\nclient_id = "{CLIENT}"\n'
        f"keys = ['{json.dumps(provider.key_set)}']\nrequire_tokens = true\n"
    )


def without_accounts(rig):
    """States that no registered human has an account at the provider."""
    for name in unlinked_humans(rig.log.state):
        rig.operator.sign_in.no_account(name)


def sign_out(client):
    client._connection.call(wire.SignOutRequest())


def approve(client, hem_id):
    client.escalations.waiting()
    return client.escalations.approve(hem_id)


def audit_tokens(rig, *providers, with_tokens=True):
    """Audits an in-memory kernel's log together with its stored tokens, and returns the `SignInChecks`."""
    entries = [rig.log.entry(index) for index in range(rig.log.durable_size)]
    indexes = [each.header.log_index for each in entries if isinstance(each.event, events.SignedIn)]
    stored = {index: rig.wait(evidence_at(rig.kernel.backend, index)) for index in indexes}
    lines = [(index, canonical.encode(SignInLine(index, each))) for index, each in stored.items() if each]
    package = SimpleNamespace(has=lambda _: with_tokens, lines=lambda _: lines)
    replay = Replay(Depth.LOG)
    tokens = IdTokens(package, SimpleNamespace(identity_providers=providers), replay.state)
    for entry in entries:
        replay.follow(entry, rig._certificate)
        tokens.follow(entry.header, entry.event)
    return tokens.result
