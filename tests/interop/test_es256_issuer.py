"""Verifies checkpoints from an ES256 issuer with OpenSSL, scitt-cose and Microsoft's pyscitt."""

import json
import os
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import cbor2
import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace
from scitt_cose import parse_signed_statement

from appliance.doctor import deployment
from appliance.doctor.findings import run_check
from appliance.runtime.provisioning import rotate
from appliance.transparency.client import TransparencyClient
from appliance.transparency.did_x509 import read_chain
from appliance.transparency.settings import TransparencySettings
from attestation.encoding import base64url, cose, files, key_formats, keys
from attestation.errors import FailedPrecondition, Malformed, Unavailable, VerificationError
from attestation.records.log.statement import ISSUER_KEY, Signed, authorize_issuer
from attestation.verify import verify_audit
from tests.support.commands import gec_json
from tests.support.outside import (
    answering,
    ccf_receipt,
    certify,
    new_authority,
    own_service,
    trust_with,
    write_chain,
)
from tests.support.rig import CHECK
from tests.support.tee import now, operator_of

PYSCITT = Path(sys.prefix, "pyscitt")


def ccf_ledger(folder, on_headers=lambda _: None):
    """Returns a stub CCF ledger, and a function that builds the settings for its address."""
    key, statements = ec.generate_private_key(ec.SECP384R1()), []
    (folder / "ledger.pem").write_text(keys.public_pem(key.public_key()))

    def answer(method, _, body):
        if method == "POST":
            statements.append(body)
            return 303, {"Location": f"/entries/2.{len(statements)}"}, b""
        return 200, {}, ccf_receipt(statements[-1], key)

    return answering(answer, on_headers), lambda url, **more: TransparencySettings(
        url, folder / "ledger.pem", **more
    )


def audited(rig, package, settings):
    listed = [{"key": settings.key.read_text(), "checkpoints_only": True, "run_by": "A ledger"}]
    return verify_audit(
        package, trust_with(rig, transparency_services=listed, kernels=[]), allow_simulated=True
    )


@pytest.fixture(scope="module")
def registered(make_rig, tmp_path_factory):
    """Provides an export whose last checkpoint is registered with the stub ledger."""
    folder = tmp_path_factory.mktemp("es256")
    serving, settings_at = ccf_ledger(folder)
    with make_rig() as rig, serving as url:
        rig.restart(transparency=(settings := settings_at(url, algorithm="ES256")))
        assert rig.engage()[2].transition(CHECK)
        rig.auditor.export_audit(folder / "audit")
        options = "--trust", rig.folder.trust, "--key", rig.folder.keys / "operator.pem", "--allow-simulated"
        status = gec_json("status", rig.grpc, *options)[1]
        line = json.loads((folder / "audit/receipts.jsonl").read_text())
        (folder / "statement.cose").write_bytes(statement := base64url.decode(line["statement"], "it"))
        for name, certificate in zip(
            ("leaf", "root"), read_chain(rig.folder.state.issuer_chain), strict=True
        ):
            (folder / f"{name}.pem").write_bytes(certificate.pem)
        yield SimpleNamespace(rig=rig, folder=folder, settings=settings, statement=statement, status=status)


def test_the_export_verifies_and_the_status_names_the_issuer(registered):
    assert audited(registered.rig, registered.folder / "audit", registered.settings).registered_by == (
        "A ledger",
    )
    header = cbor2.loads(cbor2.loads(registered.statement).value[0])
    assert (header[1], header[15][1], sorted(header[15])) == (-7, registered.status["issuer"], [1, 2, 6])
    assert registered.status["issuer_chain"] == registered.rig.folder.state.issuer_chain.read_text()


def test_openssl_accepts_the_chain_under_strict_validation(registered, tmp_path):
    def verify(root, leaf):
        command = ["openssl", "verify", "-x509_strict", "-check_ss_sig", "-CAfile", root, leaf]
        return subprocess.run(command, capture_output=True).returncode

    assert verify(registered.folder / "root.pem", registered.folder / "leaf.pem") == 0
    authority = new_authority()
    lax = certify(authority[1].public_key(), "Without key usage", authority)
    assert verify(write_chain(tmp_path / "root", authority[0]), write_chain(tmp_path / "leaf", lax)) != 0


def test_another_cose_library_verifies_the_statement(registered):
    key = registered.rig.folder.state.issuer_key.read_bytes()
    assert read_chain(registered.rig.folder.state.issuer_chain)[0].key == key_formats.parse_any_public(
        key.decode(), "it"
    )
    found = parse_signed_statement(registered.statement, public_key_pem=key)
    assert (found["signature_verified"], found["issuer"]) == (True, registered.status["issuer"])
    changed = registered.statement[:-1] + bytes([registered.statement[-1] ^ 1])
    assert not parse_signed_statement(changed, public_key_pem=key)["signature_verified"]


@pytest.mark.parametrize("options", [[], ["--wait-for-commit"]])
def test_pyscitt_submits_to_our_service(registered, tmp_path, options):
    if not PYSCITT.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("pyscitt is not installed; run `make test`")
    statement, answer = registered.folder / "statement.cose", tmp_path / "answer.cose"
    chain = tmp_path / "chain.pem"
    chain.write_text("".join((registered.folder / name).read_text() for name in ("leaf.pem", "root.pem")))
    with own_service(tmp_path / "service", "--polling", "--issuer-ca", chain) as service:
        command = [sys.executable, "-S", "-m", "pyscitt.cli.main", "submit", statement, "--url", service.url]
        done = subprocess.run(
            [*command, "--transparent-statement", answer, *options],
            env={"PYTHONPATH": str(PYSCITT)},
            capture_output=True,
            text=True,
        )
        assert "as transaction 1.1" in done.stdout, done.stderr
        with closing(TransparencyClient(service)) as client:
            assert client.register(registered.statement).receipt
    given = [statement, "--receipt", answer] if options else [answer]
    keys_given = "--log-key", service.key, "--issuer-key", registered.rig.folder.state.issuer_key
    assert gec_json("verify", "receipt", *given, *keys_given)[1]["issuer_verified"]


def test_a_statement_counts_only_if_the_kernel_key_authorized_its_issuer(registered):
    rig, message = registered.rig, cose.parse(registered.statement)
    last = Signed.from_json((registered.folder / "audit/checkpoints.jsonl").read_text().splitlines()[-1])
    kernel_key, issuer = rig.kernel.backend.signer.public_key(), rig.ledger.followers.registrars[0].issuer
    last.verify_restated(registered.statement, kernel_key)
    strangers = authorize_issuer(issuer.did, issuer.chain[0].key, rig.key("agent"))
    other_key = authorize_issuer(issuer.did, issuer.chain[1].key, rig.kernel.backend.signer)
    for changes, words in (
        ({ISSUER_KEY: strangers}, "has not authorized"),
        ({ISSUER_KEY: "nonsense"}, "has not authorized"),
        ({cose.CWT_CLAIMS: {cose.ISS: "did:x509:another", cose.SUB: "checkpoint"}}, "has not authorized"),
        ({ISSUER_KEY: other_key}, "signature does not verify"),
    ):
        with pytest.raises(VerificationError, match=words):
            last.verify_restated(
                cose.sign(dict(message.protected) | changes, message.payload, issuer.key), kernel_key
            )


def test_the_issuer_outlasts_a_rotation_and_a_ca_of_your_own_can_certify_its_key(own_rig, tmp_path):
    rig, (serving, settings_at) = own_rig, ccf_ledger(tmp_path)
    with serving as url:
        rig.restart(transparency=(settings := settings_at(url, algorithm="ES256")))
        first = rig.operator.get_status().issuer
        rig.stop()
        rotate(rig.config, operator_of(rig.folder), now())
        rig.start(transparency=settings)
        assert rig.operator.get_status().issuer == first
        rig.stop()
        authority, chain = new_authority(), tmp_path / "chain.pem"
        write_chain(chain, certify(authority[1].public_key(), "Kernel", authority), authority[0])
        with pytest.raises(FailedPrecondition, match=r"issuer\.pub\.pem"):
            rig.start(transparency=replace(settings, certificate_chain=chain))
        leaf = certify(files.read_any_public_key(rig.folder.state.issuer_key), "Kernel", authority)
        rig.start(transparency=replace(settings, certificate_chain=write_chain(chain, leaf, authority[0])))
        assert rig.operator.get_status().issuer.endswith("::subject:CN:Kernel")
        rig.auditor.export_audit(tmp_path / "audit")
    assert audited(rig, tmp_path / "audit", settings).registered_by == ("A ledger",)


def test_the_authorization_header_is_read_for_each_request_and_never_quoted(tmp_path):
    seen, token = [], tmp_path / "token"
    serving, settings_at = ccf_ledger(tmp_path, lambda headers: seen.append(headers["Authorization"]))
    statement = Signed.sign("entry", b"{}", Ed25519PrivateKey.generate()).statement
    token.write_text("Bearer first\r\n")
    with serving as url, closing(TransparencyClient(settings_at(url, authorization_file=token))) as client:
        client.register(statement)
        token.write_text("Bearer second")
        client.register(statement)
        assert seen == ["Bearer first"] * 2 + ["Bearer second"] * 2
        token.write_text("Bearer hidden\nX-Other: 1")
        with pytest.raises(Unavailable, match="must hold one line") as caught:
            client.register(statement)
        with pytest.raises(Malformed):
            TransparencyClient(settings_at(url, authorization_file=token))
    assert ("hidden" in str(caught.value), len(seen)) == (False, 4)


def test_doctor_tries_the_credential_and_reports_one_that_is_refused(tmp_path):
    seen, (_, settings_at) = [], ccf_ledger(tmp_path)
    (token := tmp_path / "token").write_text("Bearer expired")
    with answering(lambda *_: (401, {}, b""), lambda headers: seen.append(headers["Authorization"])) as url:
        finding = run_check("it", "", lambda: deployment._reach(settings_at(url, authorization_file=token)))
    assert (finding.status, "answers 401" in finding.detail, seen) == ("warning", True, ["Bearer expired"])
