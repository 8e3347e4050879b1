"""Tests `gec transparency serve` as another party would run it."""

import ipaddress
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import cbor2
import httpx
import pytest
import scitt_cose
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from appliance.transparency import did_x509, scrapi, service
from appliance.transparency.client import TransparencyClient
from appliance.transparency.policy import RegistrationPolicy
from attestation.encoding import base64url, cose, files, keys
from attestation.encoding.digests import sha256
from attestation.errors import Unavailable
from attestation.records.log import receipt
from attestation.records.log.statement import Signed
from tests.support.commands import gec_json
from tests.support.faults import patched
from tests.support.outside import certify, new_authority, own_service, write_chain

ISSUER, AUTHORITY = Ed25519PrivateKey.generate(), new_authority()
SIGNED = Signed.sign("entry", b"{}", ISSUER)
HEADER = cose.parse(SIGNED.statement).protected


@pytest.fixture(scope="module")
def issuer(tmp_path_factory):
    (path := tmp_path_factory.mktemp("issuer") / "issuer.pem").write_text(
        keys.public_pem(ISSUER.public_key())
    )
    return f"--issuer={path}"


@pytest.fixture(scope="module")
def settings(tmp_path_factory, issuer):
    folder = tmp_path_factory.mktemp("transparency")
    with own_service(
        folder / "service", issuer, "--issuer-ca", write_chain(folder / "ca.pem", AUTHORITY[0])
    ) as found:
        yield found


@pytest.fixture
def http(settings):
    with httpx.Client(
        base_url=settings.url, trust_env=False, headers={"Content-Type": scrapi.COSE}
    ) as client:
        yield client


def numbered(number):
    return Signed.sign("entry", b"%d" % number, ISSUER).statement


def problem(response):
    assert response.headers["Content-Type"] == scrapi.PROBLEM
    details = cbor2.loads(response.content)
    return f"{response.status_code} {details[-1]}: {details[-2]}"


def restated(authority=AUTHORITY, issuer=None, signer=ISSUER, **options):
    chain = [
        each.public_bytes(serialization.Encoding.DER)
        for each in (certify(ISSUER.public_key(), "Kernel", authority, **options), authority[0])
    ]
    return SIGNED.restate(issuer or did_x509.issuer_of(did_x509.parse_chain(chain)), chain, signer)


def test_a_statement_is_logged_once_whatever_its_unprotected_header_holds(http):
    first = http.post("/entries", content=SIGNED.statement)
    padded = cose.sign(HEADER, sha256(SIGNED.body), ISSUER, unprotected={99: "more"})
    again = http.post("/entries", content=padded)
    assert (first.status_code, first.headers["Location"]) == (201, f"/entries/{SIGNED.statement_hash.hex()}")
    assert first.content == again.content == http.get(first.headers["Location"]).content


def test_protected_bytes_are_logged_as_they_came(http, settings):
    """The protected header in this test does not use the shortest CBOR encoding."""
    header = b"\xb8" + bytes([len(HEADER)]) + cose.parse(SIGNED.statement).protected_bytes[1:]
    signature = ISSUER.sign(cbor2.dumps(["Signature1", header, b"", b"x"]))
    statement = cbor2.dumps(cbor2.CBORTag(18, [header, {}, b"x", signature]))
    answer = http.post("/entries", content=statement).content
    assert receipt.verify_receipt(answer, sha256(statement), files.read_public_key(settings.key))


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        (Signed.sign("entry", b"{}", Ed25519PrivateKey.generate()).statement, "Rejected: the issuer"),
        (SIGNED.statement[:-64] + bytes(64), "Rejected: the signature"),
        (SIGNED.statement + b"\0", "Malformed request: bytes follow"),
        (b"\xff", "Malformed request: not valid CBOR"),
        (bytes(70_000), "Malformed request: a statement may have at most"),
        (
            cose.sign({**HEADER, cose.CWT_CLAIMS: {}}, b"x", ISSUER),
            "Malformed request: a statement needs CWT",
        ),
        (cose.sign({**HEADER, cose.ALG: 5}, b"x", ISSUER), "Bad Signature Algorithm"),
        (cose.sign({**HEADER, cose.ALG: -7}, b"x", ISSUER), "Rejected: the COSE algorithm"),
        (cose.sign({**HEADER, cose.CRIT: [99]}, b"x", ISSUER), "Rejected: the message has a critical"),
        (cose.sign(HEADER, b"x", ISSUER, detached=True), "Payload Missing"),
        (restated(new_authority()), "Rejected: the issuer"),
        (restated((AUTHORITY[0], new_authority()[1])), "Rejected: the x5chain: Test root did not sign"),
        (restated(days=-1), "Rejected: the x5chain: the certificate Kernel is valid from"),
        (restated(issuer="did:x509:0:someone-else"), "Rejected: the x5chain: its issuer"),
        (restated(signer=Ed25519PrivateKey.generate()), "Rejected: the signature"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_policy_admits_only_its_issuers_valid_statements(http, statement, words):
    assert problem(http.post("/entries", content=statement)).startswith(f"400 {words}")
    assert http.post("/entries", content=restated()).status_code == 201


def test_every_other_error_is_a_problem_in_cbor(http):
    for path, words in {
        f"/entries/{'0' * 64}": "404 Not Found",
        "/entries/seven": "400 Invalid locator",
        "/entries/1.0": "400 Invalid locator",
        "/entries": "405 Method Not Allowed",
        "/nothing/": "404 Not Found",
        f"{scrapi.KEYS}/other": "404 No such key",
        "/consistency/0": "404 Not Found",
        "/consistency/99999999": "404 Not Found",
        "/consistency/-1": "400 Invalid locator",
    }.items():
        assert problem(http.get(path)).startswith(words)


def test_the_key_is_found_by_the_kid_of_a_receipt(http, settings):
    kid = cose.parse(http.post("/entries", content=SIGNED.statement).content).protected[cose.KID]
    [key] = cbor2.loads(http.get(scrapi.KEYS).content)
    assert key[-2] == files.read_public_key(settings.key).public_bytes_raw()
    for name in kid.decode(), base64url.encode(kid):
        assert cbor2.loads(http.get(f"{scrapi.KEYS}/{name}").content) == key


def test_the_policy_is_a_statement_in_the_log(http, settings, tmp_path):
    (path := tmp_path / "policy.cose").write_bytes(http.get("/policy").content)
    code, report = gec_json(
        "verify", "receipt", path, "--log-key", settings.key, "--issuer-key", settings.key
    )
    assert (code, report["subject"], report["issuer_verified"]) == (0, "policy", True)
    assert json.loads(cose.parse(path.read_bytes()).payload)["issuers"] == [HEADER[cose.CWT_CLAIMS][cose.ISS]]


def test_a_consistency_receipt_leads_from_a_receipts_tree_to_the_latest(http, settings, tmp_path):
    earlier, *_, last = (http.post("/entries", content=numbered(number)).content for number in range(-6, 0))
    size, _, _ = receipt.read_proof(cose.parse(earlier), receipt.INCLUSION)
    for name, data in {"statement": numbered(-6), "receipt": earlier}.items():
        (tmp_path / name).write_bytes(data)

    def verify(start):
        (tmp_path / "later").write_bytes(http.get(f"/consistency/{start}").content)
        options = (
            "--receipt",
            tmp_path / "receipt",
            "--log-key",
            settings.key,
            "--consistency",
            tmp_path / "later",
        )
        return gec_json("verify", "receipt", tmp_path / "statement", *options)

    latest = receipt.verify_receipt(last, sha256(numbered(-1)), files.read_public_key(settings.key))
    assert verify(size)[1]["later_root_hash"] == latest.root.hex()
    assert verify(size + 1)[0] == 1


def test_scitt_cose_verifies_every_receipt_that_is_issued_under_parallel_load(settings):
    def register(numbers):
        with closing(TransparencyClient(settings)) as client:
            return [(numbered(number), client.register(numbered(number)).receipt) for number in numbers]

    with ThreadPoolExecutor(8) as pool:
        issued = [
            pair
            for found in pool.map(register, (range(n * 20, n * 20 + 40) for n in range(8)))
            for pair in found
        ]
    pem, places = settings.key.read_bytes(), set()
    for statement, answer in issued:
        assert scitt_cose.verify_receipt(
            answer, leaf_entry_hex=sha256(statement).hex(), log_public_key_pem=pem
        ).ok
        places.add(receipt.read_proof(cose.parse(answer), receipt.INCLUSION)[1])
    assert (len(issued), len(places)) == (320, 180)


def test_an_address_over_its_rate_is_told_when_to_come_back(tmp_path, issuer):
    with (
        own_service(tmp_path / "service", issuer, "--rate=3") as found,
        httpx.Client(trust_env=False) as http,
    ):
        answers = [http.get(found.url + scrapi.KEYS) for _ in range(20)]
        refused = [each for each in answers if each.status_code != 200]
        assert (answers[0].status_code, len(refused) > 8, refused[0].headers["Retry-After"]) == (
            200,
            True,
            "1",
        )
        assert problem(refused[0]).startswith("429 Too Many Requests")


def test_it_speaks_tls_and_leaves_loopback_only_with_that(tmp_path, issuer):
    key, root = ec.generate_private_key(ec.SECP256R1()), write_chain(tmp_path / "ca.pem", AUTHORITY[0])
    chain = write_chain(
        tmp_path / "tls.pem",
        certify(key.public_key(), "Service", AUTHORITY, address=ipaddress.ip_address("127.0.0.1")),
    )
    (tmp_path / "tls.key").write_text(keys.private_pem(key))
    with own_service(
        tmp_path / "service", issuer, "--tls-cert", chain, "--tls-key", tmp_path / "tls.key"
    ) as found:
        with closing(TransparencyClient(replace(found, ca_file=root))) as client:
            assert client.register(SIGNED.statement)
        with closing(TransparencyClient(found)) as client, pytest.raises(Unavailable, match="CERTIFICATE"):
            client.register(SIGNED.statement)
    command = "transparency", "serve", "--dir", tmp_path / "service", issuer
    assert "loopback" in gec_json(*command, "--listen=service.invalid:0")[1]["reason"]
    assert (
        "has no certificate for the key"
        in gec_json(*command, "--tls-cert", root, "--tls-key", tmp_path / "tls.key")[1]["reason"]
    )


def test_a_full_disk_gives_no_receipt_and_no_place_in_the_tree(tmp_path):
    service.initialize(tmp_path)
    with closing(service.TransparencyService(tmp_path, RegistrationPolicy([ISSUER.public_key()]))) as log:
        large = cose.sign(HEADER, bytes(50_000), ISSUER)
        log._database.query("PRAGMA max_page_count = 1")
        with pytest.raises(Unavailable, match="full"):
            log.register([large])
        log._database.query("PRAGMA max_page_count = 1000")
        [(_, issued)] = log.register([large])
        assert receipt.read_proof(cose.parse(issued), receipt.INCLUSION)[:2] == (2, 1)


def in_bulk(http, items):
    return http.post(scrapi.BULK, content=cbor2.dumps(items), headers={"Content-Type": scrapi.CBOR})


def test_a_bulk_gets_an_ordinary_receipt_for_each_statement_or_none_at_all(http, settings):
    statements, key = [numbered(number) for number in (9001, 9002, 9001)], files.read_public_key(settings.key)
    stranger = Signed.sign("entry", b"{}", Ed25519PrivateKey.generate()).statement
    assert problem(in_bulk(http, [*statements, stranger])).startswith("400 Rejected: the issuer")
    assert http.get(f"/entries/{sha256(statements[0]).hex()}").status_code == 404
    for wrong in [], ["text"], {}, [b"x"] * (scrapi.MAX_BULK + 1):
        assert "1 to 128 byte strings" in problem(in_bulk(http, wrong))
    receipts = cbor2.loads(in_bulk(http, statements).content)
    for statement, issued in zip(statements, receipts, strict=True):
        assert receipt.verify_receipt(issued, sha256(statement), key)
    assert receipts[0] == receipts[2] != receipts[1]


@pytest.mark.parametrize(
    ("spoil", "words"), [(reversed, "for this statement"), (lambda found: found[1:], "for each statement")]
)
def test_the_client_checks_each_receipt_of_a_bulk_and_goes_on_singly_after_a_bad_one(settings, spoil, words):
    statements, read = [numbered(number) for number in range(9100, 9103)], scrapi.read_bulk
    with closing(TransparencyClient(settings)) as client:
        assert [len(client.register_some(statements)) for _ in range(3)] == [1, 3, 3]
        with (
            patched(scrapi, "read_bulk", lambda body: spoil(read(body))),
            pytest.raises(Unavailable, match=words),
        ):
            client.register_some(statements)
        assert len(client.register_some(statements)) == 1


def test_a_bulk_route_that_is_offered_and_missing_holds_nothing_up(settings):
    statements = [numbered(number) for number in range(9200, 9203)]
    with closing(TransparencyClient(settings)) as client, patched(scrapi, "BULK", "/not-passed-on"):
        assert [len(client.register_some(statements)) for _ in range(3)] == [1, 1, 1]
