"""Tests that only an authorised upload or download counts against the concurrency limit."""

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance.host.concurrency_limit import ConcurrencyLimit
from attestation.errors import Denied, Forbidden, NotFound, Overloaded
from tests.support.faults import patched

pytestmark = pytest.mark.in_memory


@pytest.mark.parametrize("direction", ["upload", "download"])
def test_an_unauthorised_caller_is_refused_before_the_limit_is_consulted(rig, direction):
    target, _, session = rig.engage()
    own = rig.principal.attachments(target.so_id)
    name = own.attach("consent_record", b"yes").attachment_id

    def use(zone_b):
        return zone_b.read(name) if direction == "download" else zone_b.attach("consent_record", b"no")

    def has_room(limit, _):
        return "attachment" not in limit._what

    with patched(ConcurrencyLimit, "has_room", has_room):
        for zone_b, error in (
            (rig.client(Ed25519PrivateKey.generate()).attachments(target.so_id), Forbidden),
            (rig.newcomer().attachments(target.so_id), NotFound),
            (session.attachments, Denied),
        ):
            with pytest.raises(error):
                use(zone_b)
        with rig.unchanged(), pytest.raises(Overloaded):
            use(own)
    assert use(own)
