import socket
import ssl
import time
from datetime import timedelta

import pytest

from appliance.client import query_acd
from appliance.wire.address import Address
from attestation.encoding import canonical, jose, times
from attestation.encoding.digests import sha256_hex
from attestation.errors import VerificationError
from attestation.records.acd import MEDIA_TYPE, WELL_KNOWN_PATH
from tests.support.commands import gec_json

ACCEPT = {"Accept": MEDIA_TYPE}


def query(rig, url, **options):
    return query_acd(url, rig.trust, jurisdiction="JP", allow_simulated=True, **options)


def test_each_session_has_its_own_record_and_the_log_holds_its_hash(rig):
    target, mandate, session = rig.engage()
    response = rig.http.get(session.acd_base_uri + WELL_KNOWN_PATH, headers=ACCEPT)
    assert (response.status_code, response.headers["Content-Type"]) == (200, MEDIA_TYPE)
    assert response.json()["mjwt_jti"] == jose.parse(mandate, "the mandate").claims["jti"]
    asked, issued = rig.stream(target)[-2:]
    assert (asked["ale_type"], issued["ale_type"]) == ("ALE-056", "ALE-057")
    assert issued["acd_record_sha256"] == sha256_hex(response.content)
    assert query(rig, session.acd_base_uri).record.acd_session_id != issued["acd_session_id"]


def test_the_bare_path_serves_the_designated_session(rig):
    _, mandate, session = rig.engage()
    rig.operator.designate_session(session.session_id)
    assert query(rig, rig.https).record.mjwt_jti == jose.parse(mandate, "the mandate").claims["jti"]
    options = "--trust", rig.folder.trust, "--jurisdiction", "EU", "--allow-simulated", "--xpid", session.xpid
    assert gec_json("verify", "acd", rig.https + WELL_KNOWN_PATH, *options)[0] == 0


def test_a_revoked_agent_gets_no_record(rig):
    target, mandate, session = rig.engage()
    assert query(rig, session.acd_base_uri)
    rig.principal.revoke_mandate(jose.parse(mandate, "the mandate").claims["jti"], "Done")
    with pytest.raises(VerificationError, match=r'403.*"failed_check":4'):
        query(rig, session.acd_base_uri)
    assert rig.stream(target)[-1]["event_type"] == "ACD_VALIDATION_FAILED"


def test_a_record_does_not_outlast_its_mandate(rig):
    end = int(time.time()) + 600
    record = query(rig, rig.engage(exp=end)[2].acd_base_uri).record
    assert record.acd_validity_not_after.timestamp() == pytest.approx(end, abs=0.001)


def test_what_a_record_points_to_is_served_and_agrees_with_it(rig):
    record = query(rig, rig.engage()[2].acd_base_uri).record
    manifest, policy = rig.http.get(record.gec_manifest_ref), rig.http.get(record.ptd_endpoint).json()
    assert record.gec_manifest_ref.endswith(sha256_hex(manifest.content))
    assert manifest.content == rig.http.get("/v1/manifest").content
    assert record.cedar_policy_hash == manifest.json()["cedar_policy_hash"] == policy["cedar_policy_hash"]
    assert len(policy["active_prohibitions"]) == sum(
        canonical.to_object(record.prohibition_tier_summary).values()
    )
    jose.unseal(policy, "ptd_signature", "the PTD").verify(rig.log.chain.key, "soos-ptd+jws")


@pytest.mark.parametrize(
    ("method", "path", "headers", "expected"),
    [
        ("GET", WELL_KNOWN_PATH, {}, 406),
        ("HEAD", WELL_KNOWN_PATH, ACCEPT, 405),
        ("POST", WELL_KNOWN_PATH, ACCEPT, 405),
        ("GET", f"/v1/sessions/guess{WELL_KNOWN_PATH}", ACCEPT, 404),
        ("GET", "/v1/ptd/US", {}, 404),
        ("GET", "/v1/manifests/%00%ff", {}, 404),
        ("GET", "/v1/attestation", {}, 400),
        ("GET", "/v1/attestation?nonce=%ff", {}, 400),
    ],
)
def test_a_bad_query_gets_its_status_and_records_nothing(rig, method, path, headers, expected):
    with rig.unchanged():
        assert rig.http.request(method, path, headers=headers).status_code == expected


def test_https_speaks_tls_1_3_only(rig):
    def shake(newest):
        context = ssl.create_default_context(cafile=rig.folder.state.tls_certificate)
        context.maximum_version = newest
        address = Address.parse(rig.https.removeprefix("https://"))
        with (
            socket.create_connection(address) as plain,
            context.wrap_socket(plain, server_hostname=address.host) as tls,
        ):
            return tls.version()

    assert shake(ssl.TLSVersion.TLSv1_3) == "TLSv1.3"
    with pytest.raises((ssl.SSLError, ConnectionError)):
        shake(ssl.TLSVersion.TLSv1_2)


def test_a_stale_kernel_discloses_nothing_until_it_has_renewed_its_manifest(own_rig):
    own_rig.offset = timedelta(hours=25)
    assert own_rig.http.get(WELL_KNOWN_PATH, headers=ACCEPT).json()["failed_check"] == 1
    renewed = times.parse(own_rig.http.get("/v1/manifest").json()["attestation_timestamp"])
    assert own_rig.now() - renewed < timedelta(minutes=1)
    assert own_rig.http.get(WELL_KNOWN_PATH, headers=ACCEPT).status_code == 200
