"""Tests who may sign that it holds a segment, and when a segment has both signatures."""

from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance.client import Role
from appliance.kernel.archive.segments import view_of
from appliance.wire.archive_pb2 import HoldSegmentRequest
from attestation.errors import FailedPrecondition, Malformed, VerificationError
from attestation.records.log.segment import Segment, SegmentStatement
from attestation.rules.archive import checks
from tests.support.archiving import exported, sign_both
from tests.support.faults import patched

pytestmark = pytest.mark.in_memory


def agreed(rig):
    return [(each.segment.start, each.segment.size) for each in checks.agreed(view_of(rig.log.state))]


def test_a_segment_needs_an_operator_and_an_auditor(own_rig):
    segment = exported(own_rig)
    own_rig.operator.archive.hold(*segment, role="OPERATOR", location="Tape 7, Zürich")
    own_rig.newcomer(Role.OPERATOR).archive.hold(*segment, role="OPERATOR")
    assert agreed(own_rig) == []
    own_rig.auditor.archive.hold(*segment, role="AUDITOR")
    assert agreed(own_rig) == [segment[:2]]
    [listed] = own_rig.auditor.archive.status().segments
    assert (listed.start, listed.size, listed.root_hash) == segment
    assert [each.role for each in listed.holders] == ["OPERATOR", "OPERATOR", "AUDITOR"]
    assert listed.holders[0].location == "Tape 7, Zürich"


def test_nobody_signs_in_both_roles(own_rig):
    segment, key = exported(own_rig), Ed25519PrivateKey.generate()
    own_rig.operator.register_party("both", key.public_key(), [Role.OPERATOR, Role.AUDITOR])
    for client, role, reason in (
        (own_rig.operator, "AUDITOR", "the root key cannot"),
        (own_rig.client(key), "AUDITOR", "is also an operator"),
        (own_rig.auditor, "OPERATOR", "does not have the role OPERATOR"),
    ):
        with own_rig.unchanged(), pytest.raises(FailedPrecondition, match=reason):
            client.archive.hold(*segment, role=role)
    own_rig.client(key).archive.hold(*segment, role="OPERATOR")


def test_statements_about_different_segments_do_not_agree_until_one_is_corrected(own_rig):
    shorter, longer = exported(own_rig), exported(own_rig)
    own_rig.operator.archive.hold(*shorter, role="OPERATOR")
    own_rig.auditor.archive.hold(*longer, role="AUDITOR")
    assert agreed(own_rig) == []
    own_rig.operator.archive.hold(*longer, role="OPERATOR")
    assert agreed(own_rig) == [longer[:2]]
    assert len(own_rig.operator.archive.status().segments) == 1


def test_a_segment_is_an_export_of_this_log_that_continues_the_archive(own_rig):
    _, size, root = first = exported(own_rig)
    own_rig.booking()
    unexported = 0, own_rig.log.head.size, own_rig.log.head.root_hash
    second = exported(own_rig, size)
    for segment, reason in (
        (unexported, "no export of this log ends"),
        ((0, 10**9, root), "no export of this log ends"),
        ((0, size, "0" * 64), "another root hash"),
        ((size, size, root), "has no entries"),
        (second, "sign for the segments in between first"),
    ):
        with own_rig.unchanged(), pytest.raises(FailedPrecondition, match=reason):
            own_rig.auditor.archive.hold(*segment, role="AUDITOR")
    sign_both(own_rig, first)
    with patched(checks, "MAX_WAITING", 1), pytest.raises(FailedPrecondition, match="still await"):
        sign_both(own_rig, second)
    sign_both(own_rig, second)
    assert agreed(own_rig) == [first[:2], second[:2]]


def test_a_segment_cannot_start_among_the_archived_entries():
    archives = SimpleNamespace(size=10, holdings={})
    checks.check_continues(archives, Segment(10, 20, "0" * 64), "key")
    with pytest.raises(VerificationError, match="the first 10 entries are already archived"):
        checks.check_continues(archives, Segment(9, 20, "0" * 64), "key")


def test_a_statement_is_for_this_log_and_comes_from_its_signer(own_rig):
    segment = Segment(*exported(own_rig))
    for log_id, signer, reason in (
        ("0" * 64, "auditor", "another kernel's log"),
        (own_rig.log.id, "operator", "must also make the call"),
    ):
        token = SegmentStatement(1, log_id, segment, "AUDITOR", "").sign(own_rig.key(signer))
        with pytest.raises(FailedPrecondition, match=reason):
            own_rig.auditor._call(HoldSegmentRequest(signed_statement=token))
    with pytest.raises(Malformed, match="segment statement"):
        own_rig.auditor._call(HoldSegmentRequest(signed_statement="a.b.c"))
    with pytest.raises(Malformed, match="one line"):
        own_rig.auditor.archive.hold(0, 1, "0" * 64, role="AUDITOR", location="two\nlines")


def test_the_statement_of_a_revoked_auditor_stops_counting(own_rig):
    sign_both(own_rig, segment := exported(own_rig))
    own_rig.operator.revoke_party("auditor", "The key was stolen")
    assert agreed(own_rig) == []
    own_rig.newcomer(Role.AUDITOR).archive.hold(*segment, role="AUDITOR")
    assert agreed(own_rig) == [segment[:2]]
