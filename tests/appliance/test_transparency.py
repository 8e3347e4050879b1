import threading
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer

import cbor2
import httpx
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance.dev.provisioning import transparency_process
from appliance.transparency import scrapi, service
from appliance.transparency.client import TransparencyClient
from appliance.transparency.settings import TransparencySettings
from attestation.encoding import keys
from attestation.errors import Unavailable
from attestation.records.statement import Signed

ISSUER = Ed25519PrivateKey.generate()
STATEMENT = Signed.sign("entry", b"{}", ISSUER)


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    folder = tmp_path_factory.mktemp("transparency")
    (folder / "issuer.pem").write_text(keys.public_pem(ISSUER.public_key()))
    key = service.initialize(folder)
    with transparency_process(folder, [folder / "issuer.pem"], "127.0.0.1:0") as url:
        yield TransparencySettings(url, key)


def register(settings, statement=STATEMENT.statement):
    with closing(TransparencyClient(settings)) as client:
        return client.register(statement).receipt


def test_a_statement_is_logged_once_and_its_receipt_can_be_fetched(settings):
    receipt = register(settings)
    assert register(settings) == receipt
    with httpx.Client(base_url=settings.url, trust_env=False) as http:
        assert http.get(f"/entries/{STATEMENT.statement_hash.hex()}").content == receipt
        assert http.get(f"/entries/{'0' * 64}").status_code == 404
        assert len(cbor2.loads(http.get(scrapi.KEYS).content)) == 1


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        (Signed.sign("entry", b"{}", Ed25519PrivateKey.generate()).statement, "issuer"),
        (STATEMENT.statement[:-64] + bytes(64), "does not verify"),
        (STATEMENT.statement + b"\0", "bytes follow"),
        (b"\xff", "CBOR"),
    ],
    ids=["stranger", "forged", "padded", "garbage"],
)
def test_the_service_registers_only_its_issuers_valid_statements(settings, statement, words):
    with pytest.raises(Unavailable, match=f"400.*{words}"):
        register(settings, statement)


@pytest.fixture
def scripted(settings):
    """A stand-in that gives the answers that the embedded service never does."""
    answers = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            code, location, body = answers.pop(0)
            self.send_response(code)
            self.send_header("Location", location)
            self.end_headers()
            self.wfile.write(body)

        do_POST = do_GET

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield answers, TransparencySettings(f"http://127.0.0.1:{server.server_port}", settings.key)
        server.shutdown()


def test_the_client_polls_a_pending_registration(settings, scripted):
    answers, stand_in = scripted
    answers += [(303, "/entries/1", b""), (204, "", b""), (200, "", register(settings))]
    assert register(stand_in) == register(settings)


def test_the_client_follows_no_other_address_and_takes_no_other_receipt(settings, scripted):
    answers, stand_in = scripted
    answers.append((303, f"{settings.url}/entries/{STATEMENT.statement_hash.hex()}", b""))
    with pytest.raises(Unavailable, match="another address"):
        register(stand_in)
    answers.append((201, "", register(settings, Signed.sign("entry", b"[]", ISSUER).statement)))
    with pytest.raises(Unavailable, match="receipt for this statement"):
        register(stand_in)
