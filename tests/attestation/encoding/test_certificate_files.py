"""Tests files of certificates that OpenSSL wrote, joined as people join them."""

import ssl
import subprocess
from contextlib import suppress
from itertools import permutations

import pytest

from appliance.client.site import tls_context
from appliance.custody.settings import TpmSettings
from appliance.custody.tpm import Tpm
from appliance.host.tls import client_context
from appliance.transparency.did_x509 import read_chain
from appliance.transparency.server import read_tls
from attestation.encoding import der, files
from attestation.errors import Malformed
from attestation.platforms.certificates import roots_among

SCRIPT = """
new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
$new -subj /CN=root -keyout root.key -out root.pem
$new -subj /CN=other -keyout other.key -out other.pem
$new -subj /CN=issuer -keyout issuer.key -out issuer.pem -CA root.pem -CAkey root.key
$new -subj /CN=leaf -keyout leaf.key -out leaf.pem -CA issuer.pem -CAkey issuer.key
openssl x509 -in leaf.pem -outform DER -out leaf.der
openssl x509 -in issuer.pem -text -out issuer.txt
openssl x509 -in root.pem -addtrust serverAuth -out root.trusted
openssl pkey -in leaf.key -aes256 -passout pass:secret -out leaf.aes
printf '[ca]\\ndefault_ca=own\\n[own]\\ndatabase=index\\n' > ca.cnf && : > index
openssl ca -config ca.cnf -gencrl -crldays 1 -md sha256 -cert root.pem -keyfile root.key -out crl.pem
openssl crl2pkcs7 -in crl.pem -certfile root.pem -certfile leaf.pem -certfile issuer.pem -out all.p7
openssl pkcs7 -in all.p7 -outform DER -out all.p7b
"""


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    subprocess.run(["sh", "-ec", SCRIPT], cwd=folder, check=True, capture_output=True)
    return folder


@pytest.fixture
def joined(made, tmp_path):
    def join(*names):
        (path := tmp_path / "+".join(names)).write_bytes(
            b"".join((made / name).read_bytes() for name in names)
        )
        return path

    return join


@pytest.fixture
def chain(made):
    return [
        ssl.PEM_cert_to_DER_cert((made / f"{name}.pem").read_text()) for name in ("leaf", "issuer", "root")
    ]


@pytest.mark.parametrize(
    "names",
    [
        *permutations(["leaf.der", "issuer.txt", "root.trusted"]),
        ("leaf.key", "root.pem", "crl.pem", "leaf.pem", "issuer.pem", "leaf.pem"),
        ("all.p7b",),
        ("all.p7",),
    ],
)
def test_a_chain_reads_the_same_in_any_order_and_form(joined, chain, names):
    path = joined(*names)
    assert [each.der for each in read_chain(path)] == chain
    assert Tpm(TpmSettings(ek_certificate=path)).configured_ek_chain() == chain
    assert [each.name for each in roots_among(der.read_all(path))] == ["root"]
    assert client_context(path).cert_store_stats()["x509"] == 3


def test_each_root_counts_but_a_chain_must_be_one(joined):
    path = joined("other.pem", "root.pem", "issuer.pem")
    assert [each.name for each in roots_among(der.read_all(path))] == ["other", "root"]
    with pytest.raises(Malformed, match="do not form one chain: other, root, issuer"):
        read_chain(path)


def test_a_revocation_list_is_found_among_certificates(made, joined):
    def read(*names):
        return der.parse_revocation_list(joined(*names).read_bytes(), "it")

    assert read("root.pem", "crl.pem") == read("all.p7b") == read("crl.pem")
    with pytest.raises(Malformed, match=r"one revocation list.*contains 0"):
        read("root.pem")
    with pytest.raises(Malformed, match=r"holds no X\.509 certificate"):
        der.read_all(joined("crl.pem", "leaf.key"))


def test_der_may_end_in_a_newline_but_not_in_other_bytes(chain):
    assert der.parse_all(b"\r\n".join([*chain, b""]), "it") == chain
    for damaged in chain[0][:-1], chain[0] + b"x", chain[0] + b"\x30\x82":
        with pytest.raises(Malformed, match="is damaged"):
            der.parse_all(damaged, "it")


def test_tls_takes_an_encrypted_key_and_a_chain_in_any_order(made, joined, chain, monkeypatch):
    monkeypatch.setenv(files.PASSPHRASE_VARIABLE, "secret")
    identity = joined("issuer.txt", "leaf.der"), made / "leaf.aes"
    server, client = read_tls(*identity), tls_context(identity)
    for context in server, client:
        context.load_verify_locations(made / "root.pem")
        context.verify_mode = ssl.CERT_REQUIRED
        # OpenSSL's default certificates lack extensions that Python 3.13 asks for.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    ends = client.wrap_bio(down, up), server.wrap_bio(up, down, server_side=True)
    for end in ends * 2:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    assert [end.getpeercert(binary_form=True) for end in ends] == chain[:1] * 2
    with pytest.raises(Malformed, match="has no certificate for the key"):
        read_tls(made / "other.pem", made / "leaf.aes")
