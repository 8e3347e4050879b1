"""Tests the console's calls to the kernel."""

import json
import secrets

from appliance.wire import governance_pb2
from attestation.records.governance.proof import sign_proof
from tests.support.outcomes import status


def test_a_proof_serves_in_only_the_encoding_that_it_signed(rig):
    so_id, method = rig.booking().so_id, "/soos.gec.v1.GovernanceService/GetObject"
    request, text = governance_pb2.GetObjectRequest(so_id=so_id), json.dumps({"so_id": so_id}).encode()

    def proof(body):
        return sign_proof(rig.key("principal"), rig.kernel_id, method, body, secrets.token_hex(16), rig.now())

    def post(body):
        return rig.http.post(f"/v1/calls{method}", content=body, headers={"gec-proof": proof(body)})

    assert post(text).json()["object"]["current_state"] == "INQUIRY"
    for body in (
        request.SerializeToString(),
        b" " + text,
        b'{"so_id": 1}',
        b'{"other": 1}',
        b"{" + b" " * 70_000,
    ):
        assert post(body).status_code == 400
    with status("INVALID_ARGUMENT"):
        rig.send(request, proof(text), text)
