"""Which chains a kernel accepts for its web key, and that an audit agrees."""

import codecs
from datetime import UTC, datetime, timedelta

import pytest
from msgspec.structs import replace

from appliance.identity.web_key import WebCertificate
from appliance.kernel.core.state import State
from appliance.service.web import certificate as service
from appliance.wire.web_certificate_pb2 import RequestCertificateRequest
from attestation.appraisal.web_certificate import MAX_CERTIFICATES, MAX_CHAIN_BYTES, check_chain
from attestation.audit.replay.depth import Depth
from attestation.audit.replay.replay import Replay
from attestation.audit.store import Store
from attestation.encoding import der
from attestation.errors import FailedPrecondition, Forbidden, Malformed, VerificationError
from attestation.rules.web_keys import WebKeys
from tests.support.authority import AUTHORITY, NAME, Authority
from tests.support.faults import patched

pytestmark = pytest.mark.in_memory


@pytest.fixture(scope="module")
def ca(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("ca"))


def name_kernel(rig, host=NAME):
    vars(rig.kernel.backend)["web_certificate"] = WebCertificate(host)
    return rig.operator.web_certificate


@pytest.fixture
def web(own_rig):
    return name_kernel(own_rig)


def test_a_manifest_has_the_field_only_while_the_kernel_has_a_web_key(own_rig, web):
    def listed():
        return own_rig.log.state.require_identity().manifest.document.get("web_keys_sha256", "absent")

    assert listed() == "absent"
    key = web.request().key_sha256
    assert list(listed()) == [key] == [web.request().key_sha256]
    web.remove()
    assert (listed(), own_rig.kernel.backend.vault.names()) == ("absent", [])


def test_a_chain_is_accepted_in_each_form_and_order(own_rig, web, ca):
    leaf, root = ca.sign(web.request().pem), ca.root.read_bytes()
    windows = (ca.issuing + leaf + root).replace(b"\n", b"\r\n")
    expected = der.parse_all(leaf + ca.issuing + root, "it")
    for chain in (
        root + ca.issuing + leaf + leaf,
        codecs.BOM_UTF8 + windows,
        windows.decode().encode("utf-16"),
        b"".join(reversed(expected)),
        ca.pkcs7(root + leaf + ca.issuing, "DER"),
        # Microsoft's CA gives a PKCS#7 bundle the label of a certificate.
        ca.pkcs7(root + leaf + ca.issuing, "PEM").replace(b"PKCS7", b"CERTIFICATE").replace(b"\n", b"\r\n"),
    ):
        assert web.install(chain).authority == "Bank Root"
        assert own_rig.log.state.web_keys.installed.certificates() == expected
    assert web.install(leaf).authority == "issuing"
    assert web.install(ca.sign(web.request().pem, subjectAltName="DNS:*.Bank.example")).name == NAME


def test_an_unfit_chain_is_refused_with_its_reason_and_changes_nothing(own_rig, web, ca):
    request = web.request().pem
    good = ca.sign(request)
    (ca.folder / "other.pem").write_bytes(other := ca.sign(ca.request("other")))
    for chain, reason in (
        (b"", "is empty"),
        (request.encode(), "holds no X.509 certificate"),
        (good[:-60], "is damaged"),
        (other + ca.issuing, "which this kernel does not hold"),
        (ca.issuing, "which this kernel does not hold"),
        (good + ca.root.read_bytes(), "do not form one chain"),
        (ca.sign(request, by="other") + other, "is not an authority"),
        (ca.sign(request, subjectAltName="DNS:www.bank.example"), "is for www.bank.example, but"),
        (ca.sign(request, subjectAltName="DNS:*.example"), r"is for \*.example, but"),
        (ca.sign(request, copy="none"), "has no DNS name"),
        (ca.sign(request, extendedKeyUsage="clientAuth"), "lacks server authentication"),
        (ca.sign(request, keyUsage="keyAgreement"), "lacks digitalSignature"),
        (ca.sign(request, **AUTHORITY), "is an authority's"),
        (ca.sign(request, "-sha1"), "signed with sha1"),
    ):
        with own_rig.unchanged(), pytest.raises(Malformed, match=reason):
            web.install(chain)
    assert web.install(good + ca.issuing).name == NAME


def test_each_certificate_of_the_chain_must_be_in_date(own_rig, web, ca):
    request, now = web.request(), own_rig.now() + timedelta(minutes=1)
    blocks = der.parse_all(ca.sign(request.pem, days=90) + ca.issuing, "it")
    assert check_chain(blocks, [request.key_sha256], NAME, now).not_after < now + timedelta(days=30)
    for days, name in (-1, NAME), (31, "issuing"):
        with pytest.raises(Malformed, match=f"{name} is valid from"):
            check_chain(blocks, [request.key_sha256], NAME, now + timedelta(days=days))


def test_a_chain_has_a_limit_on_its_length_and_its_size():
    for blocks in [], [bytes([each]) for each in range(MAX_CERTIFICATES + 1)], [bytes(MAX_CHAIN_BYTES + 1)]:
        with pytest.raises(Malformed, match="1 to 8 certificates, in at most 32 KiB"):
            check_chain(blocks, [], NAME, datetime.now(UTC))


def test_an_authority_must_be_allowed_to_issue_certificates_for_servers(web, ca):
    def chain(usage):
        issuer = ca.sign(ca.request(usage), by="root", extendedKeyUsage=usage, **AUTHORITY)
        (ca.folder / f"{usage}.pem").write_bytes(issuer)
        return ca.sign(web.request().pem, by=usage) + issuer

    assert web.install(chain("serverAuth")).name == NAME
    with pytest.raises(Malformed, match="may not issue certificates for servers"):
        web.install(chain("clientAuth"))


def test_the_status_warns_before_the_end_and_after_it(own_rig, web, ca):
    end, served = ca.certify(own_rig.operator).not_after, own_rig.kernel.backend.web_certificate
    assert served.warning(end - timedelta(days=7)) is None
    assert "expires at" in served.warning(end - timedelta(days=6))
    assert "expired at" in served.warning(end + timedelta(seconds=1))


def test_a_certificate_with_any_damaged_byte_is_refused(own_rig, web, ca):
    request = web.request()
    leaf, issuing = der.parse_all(ca.sign(request.pem, keyUsage="digitalSignature") + ca.issuing, "it")
    for at in range(len(leaf)):
        damaged = leaf[:at] + bytes([leaf[at] ^ 0x81]) + leaf[at + 1 :]
        with pytest.raises(Malformed):
            check_chain([damaged, issuing], [request.key_sha256], NAME, own_rig.now())


def test_an_audit_that_resumes_remembers_the_web_keys(own_rig, web, ca):
    ca.certify(own_rig.operator)
    web.request(new_key=True)
    store = Store()
    for index in range(own_rig.log.durable_size):
        Replay(Depth.LOG, store).follow(own_rig.log.entry(index), own_rig._certificate)
        store.flush()
    assert Replay(Depth.LOG, store)._web_certificates._keys == own_rig.log.state.web_keys


def test_a_repeated_request_for_a_new_key_creates_one_key(own_rig, web):
    request = RequestCertificateRequest(new_key=True)
    proof = own_rig.proof(request, "operator")
    assert own_rig.send(request, proof).key_sha256 == own_rig.send(request, proof).key_sha256
    assert len(own_rig.kernel.backend.vault.names()) == 1


@pytest.mark.parametrize("host", [None, "127.0.0.1"])
def test_a_certificate_needs_a_public_host_name(own_rig, host):
    with pytest.raises(FailedPrecondition, match="needs public_url with a host name"):
        name_kernel(own_rig, host).request()


@pytest.mark.false_log
def test_an_audit_refuses_a_key_that_no_operator_asked_for(own_rig, web):
    with pytest.raises(Forbidden):
        own_rig.agent.web_certificate.request()
    with patched(service.roles, "require_operator", lambda *_: None):
        own_rig.agent.web_certificate.request()
    with pytest.raises(VerificationError, match="not an operator's"):
        own_rig.audit()


@pytest.mark.false_log
def test_an_audit_refuses_a_certificate_for_another_name(own_rig, web, ca):
    with patched(
        service, "check_chain", lambda *given: replace(check_chain(*given), name="www.bank.example")
    ):
        ca.certify(own_rig.operator)
    with pytest.raises(VerificationError, match=f"is for {NAME}, but"):
        own_rig.audit()


@pytest.mark.false_log
def test_an_audit_refuses_a_later_end_than_the_chains(own_rig, web, ca):
    later = own_rig.now() + timedelta(days=400)
    with patched(service, "check_chain", lambda *given: replace(check_chain(*given), not_after=later)):
        ca.certify(own_rig.operator)
    with pytest.raises(VerificationError, match="does not describe its chain"):
        own_rig.audit()


@pytest.mark.false_log
def test_an_audit_refuses_a_manifest_with_a_web_key_that_the_log_lacks(own_rig):
    with patched(State, "web_keys", WebKeys(pending="ab" * 32)):
        own_rig.wait(own_rig.kernel.backend.renew_manifest())
    with pytest.raises(VerificationError, match="web keys are not those"):
        own_rig.audit()
