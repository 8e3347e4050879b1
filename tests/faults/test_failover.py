"""Tests failover to a standby kernel (`shadow`)."""

import dataclasses
import re
import shutil
import signal
from contextlib import ExitStack, closing, suppress
from datetime import timedelta
from functools import partial
from types import SimpleNamespace

import httpx
import pytest
from msgspec.structs import replace

from appliance.client import Client, mandate_id
from appliance.cluster import restores
from appliance.cluster.shadow_reports import ReportTable, ShadowReport
from appliance.host.database import Server
from appliance.identity import enrolment
from appliance.runtime.provisioning import rotate
from attestation.encoding.keys import Jwk
from attestation.errors import FailedPrecondition, Malformed, Unavailable, VerificationError
from attestation.records.identity.certificate import Certificate
from attestation.records.identity.recovery import Recovery, RecoveryRequest
from attestation.records.identity.succession import Handover
from attestation.verify import verify_acd, verify_audit
from tests.support import forks
from tests.support.authority import Authority
from tests.support.cluster import cluster_of
from tests.support.commands import gec
from tests.support.faults import patched
from tests.support.feed import HOLDS, REVOKED, Poller
from tests.support.load import check_logged, under_load
from tests.support.outcomes import denied
from tests.support.outside import Witness, own_service, trust_with
from tests.support.ports import free_port, plain_get
from tests.support.postgres import configure, execute
from tests.support.rig import CHECK, REQUEST, https_client
from tests.support.rollback import confirm_parties, sign_recovery
from tests.support.tee import edit_trust, now, operator_of
from tests.support.waiting import wait_for

DIES_AT_THE_ANCHOR = """
import os, signal
from appliance.cli import main
from appliance.ledger.external.anchor import Anchoring

Anchoring.anchor = lambda _: os.kill(os.getpid(), signal.SIGKILL)
main()
"""


@pytest.fixture(scope="module")
def other_tpms(tmp_path_factory, manufactured_tpm):
    return [manufactured_tpm(tmp_path_factory.mktemp("other") / "tpm", number) for number in (1, 2)]


@pytest.fixture
def make_cluster(request, provision, other_tpms):
    postgres = request.getfixturevalue("disk_postgres" if "on_disk" in request.fixturenames else "postgres")
    with ExitStack() as stack:
        yield lambda shadows=1, **settings: stack.enter_context(
            cluster_of(provision, postgres, other_tpms[:shadows], **settings)
        )


def stored(cluster, sql="SELECT max(size) FROM checkpoints"):
    return execute(cluster.config.database.url, sql)[0][0]


@pytest.mark.timeout(300)
@pytest.mark.usefixtures("on_disk")
def test_a_killed_primary_loses_nothing_and_one_audit_spans_all_keys(make_cluster, tmp_path):
    cluster = make_cluster(2, signing="batch")
    primary, (first, second) = cluster.primary, cluster.shadows
    target, revoked, _ = cluster.engage()
    attached = cluster.principal.attachments(target.so_id).attach("consent_record", b"yes")
    cluster.principal.revoke_mandate(mandate_id(revoked), "Stop")
    surviving = cluster.engage()[2]
    cluster.await_verified(first, stored(cluster))
    serving, pollers = SimpleNamespace(), []

    agent = Client(cluster.grpc, cluster.trust, cluster.key("agent"), allow_simulated=True, streaming=True)
    with agent, under_load([agent.open_session(cluster.engage()[1]) for _ in range(4)]) as load:
        for dying, shadow in (primary, first), (first, second):
            load.more()
            dying.process.kill()
            assert cluster.promote(shadow)[0] == 0
            with https_client(shadow.https, shadow.state.tls_certificate) as http:
                serving.http = http
                pollers.append(Poller(serving, surviving))
                # The feed withdraws the record that the replaced kernel signed.
                assert [each.events for each in pollers] == [REVOKED] * (len(pollers) - 1) + [HOLDS]
        load.more()
    assert load.refusals == []

    assert cluster.principal.attachments(target.so_id).read(attached.attachment_id) == b"yes"
    with denied("MANDATE_REVOKED"):
        cluster.agent.open_session(revoked)
    with https_client(second.https, second.state.tls_certificate) as http:
        record = http.get(
            f"{httpx.URL(surviving.acd_base_uri).path.rstrip('/')}/.well-known/soos-acd",
            headers={"Accept": "application/soos-acd+json"},
        ).text
    with pytest.raises(VerificationError, match="not signed by a kernel that the trust file lists"):
        verify_acd(record, cluster.trust, jurisdiction="JP", allow_simulated=True)
    cluster.list_kernel(second)
    assert verify_acd(record, cluster.trust, jurisdiction="JP", allow_simulated=True)
    result, ids = cluster.audit(tmp_path / "audit"), [each.kernel_id for each in (primary, first, second)]
    assert [(each.from_kernel, each.to_kernel) for each in result.failovers] == [(*ids[:2],), (*ids[1:],)]
    assert (check_logged(load, tmp_path / "audit"), result.restorations) == (set(ids), ())
    cluster.auditor.export_audit(tmp_path / "part", so_id=target.so_id)
    trust = trust_with(cluster, witnesses=[{"key": cluster.witness.key}])
    assert verify_audit(tmp_path / "part", trust, allow_simulated=True).failovers == result.failovers
    options = "--trust", cluster.folder.trust, "--allow-simulated", "--html", tmp_path / "report.html"
    assert gec("verify", "audit", tmp_path / "audit", *options).returncode == 0
    assert f"take over from <code>{primary.kernel_id}" in (tmp_path / "report.html").read_text()

    # The promoted kernel behaves as an ordinary kernel, and the others are locked out.
    assert "taken over" in gec("serve", "--config", primary.file).stderr
    second.process.terminate()
    assert second.process.wait(30) == 0
    assert cluster.certify("enroll", "--config", second.file)[0] == 0
    assert "shadow" not in cluster.start(second)
    assert cluster.booking()


@pytest.mark.usefixtures("on_disk")
def test_a_primary_that_is_paused_and_resumed_after_the_promotion_commits_nothing(
    make_cluster, tmp_path, capfd
):
    cluster = make_cluster()
    primary, [shadow] = cluster.primary, cluster.shadows
    stuck = Client(primary.grpc, cluster.trust, cluster.key("agent"), allow_simulated=True, timeout=20)
    with stuck, under_load([stuck.open_session(cluster.engage()[1]) for _ in range(4)]) as load:
        load.more()
        primary.process.send_signal(signal.SIGSTOP)
        try:
            assert cluster.promote(shadow)[0] == 0
            size = stored(cluster)
        finally:
            stuck._connection.timeout = 1
            primary.process.send_signal(signal.SIGCONT)
        assert primary.process.wait(30) == 2
    assert "error: another kernel has taken over" in capfd.readouterr().err
    assert stored(cluster) == size
    cluster.hang_up()
    assert cluster.audit(tmp_path / "audit").damage == ()
    assert check_logged(load, tmp_path / "audit") == {primary.kernel_id}


def test_with_tpm_custody_a_promoted_shadow_reads_an_attachment(provision, postgres, other_tpms):
    with cluster_of(partial(provision, None, "tpm"), postgres, other_tpms[:1]) as cluster:
        [shadow], attachments = cluster.shadows, cluster.principal.attachments(cluster.booking().so_id)
        wait_for(lambda: "has the primary's keys" in cluster.refusal_of(shadow))
        attached = attachments.attach("consent_record", b"yes")
        cluster.primary.process.kill()
        assert cluster.promote(shadow)[0] == 0
        assert attachments.read(attached.attachment_id) == b"yes"


def test_the_metrics_show_whether_a_shadow_follows_the_log(witnessed):
    (rig, witness), listen = witnessed, f"127.0.0.1:{free_port()}"
    root, key, own = rig.key("operator"), rig.key("auditor"), rig.folder.state.own_certificate()
    shadow = replace(own, kernel_key=Jwk.of(key.public_key()), shadow_of=own.kernel_key).sign(root)

    def shows(*lines):
        text = plain_get(f"http://{listen}/metrics")
        return all(f"{each}\n" in text for each in lines)

    labels = '{number="1",part="shadow"}'
    with witness.serving():
        rig.start(telemetry=replace(rig.config.telemetry, listen=listen))
        assert shows(
            f"gec_part_ok{labels} 0.0", 'gec_shadow_pending_erasures{number="1"} -1.0', "gec_serving 1.0"
        )
        report = ShadowReport(1, shadow, now(), rig.log.head.size - 2, None).signed(key)
        with closing(ReportTable(Server(rig.config.database.url, "shadow"))) as table:
            wait_for(lambda: table.publish(report) or shows(f"gec_part_ok{labels} 1.0"))
        assert shows(f"gec_backlog_entries{labels} 2.0", 'gec_shadow_pending_erasures{number="1"} 0.0')


def test_a_promoted_shadow_serves_the_web_certificate_and_the_metrics(make_cluster, tmp_path):
    cluster, ca = make_cluster(monitored=True), Authority(tmp_path)
    [shadow] = cluster.shadows

    def states():
        return re.findall("^gec_(?:serving|standby) .*", plain_get(f"http://{shadow.monitor}/metrics"), re.M)

    # A sample of `gec_serving` would raise the alert GecNotServing for as long as the shadow waits.
    assert states() == ["gec_standby 1.0"]
    ca.certify(cluster.operator)
    key_hash = ca.certify(cluster.operator, new_key=True).key_sha256
    cluster.primary.process.kill()
    assert cluster.promote(shadow)[0] == 0
    assert key_hash in ca.curl(shadow.https).stdout
    assert states() == ["gec_serving 1.0"]


def test_a_database_that_hides_a_revocation_gets_no_shadow_promoted(make_cluster):
    cluster = make_cluster()
    [shadow], mandate = cluster.shadows, cluster.engage()[1]
    shadow.process.terminate()
    size, seal = stored(cluster), stored(cluster, "SELECT signature FROM seal")
    cluster.principal.revoke_mandate(mandate_id(mandate), "Stop")
    cluster.primary.process.kill()
    execute(
        cluster.config.database.url,
        f"DELETE FROM entries WHERE log_index >= {size}; DELETE FROM checkpoints WHERE size > {size};",
    )
    assert shadow.process.wait(30) == 0
    cluster.start(shadow)
    assert "not where the kernel left it" in cluster.promote(shadow)[1]["reason"]
    execute(cluster.config.database.url, f"UPDATE seal SET signature = '\\x{seal.hex()}'")
    assert f"and the stored log ends at size {size}" in cluster.promote(shadow)[1]["reason"]
    assert "is a shadow" in cluster.refusal_of(shadow)


def test_a_promotion_that_must_fail_leaves_the_primary_serving(make_cluster):
    cluster = make_cluster()
    [shadow], session = cluster.shadows, cluster.engage()[2]
    assert "root key" in cluster.promote(shadow, key="principal")[1]["reason"]
    assert "--new-pin" in cluster.certify("promote", "--config", shadow.file)[1]["reason"]
    assert cluster.certify("enroll", shadow.grpc, "--out", cluster.folder.path / "out")[0] != 0
    trusted = cluster.folder.trust.read_text()
    edit_trust(cluster.folder, lambda anchors: anchors["kernels"].pop())
    assert "no known certificate makes this key a shadow" in cluster.promote(shadow)[1]["reason"]
    cluster.folder.trust.write_text(trusted)
    cluster.witnessing.close()
    assert "cannot reach the witness" in cluster.promote(shadow)[1]["reason"]
    assert session.transition(CHECK)
    shadow.process.terminate()
    shadow.process.wait(30)
    assert "is a shadow" in cluster.certify("rotate", "--config", shadow.file)[1]["reason"]
    configure(shadow.file, witnesses=[Witness(cluster.folder.path, "witness.example/other").settings])
    cluster.start(shadow)
    assert "lacks the primary's witness" in cluster.promote(shadow)[1]["reason"]
    assert stored(cluster, "SELECT name FROM writer") == cluster.primary.kernel_id


def test_a_crash_before_a_promoted_kernels_first_anchor_is_no_damage(make_cluster):
    cluster = make_cluster()
    [shadow], session = cluster.shadows, cluster.engage()[2]
    shadow.process.terminate()
    shadow.process.wait(30)
    with forks.child(
        "serve", f"--config={shadow.file}", "--json", function=partial(exec, DIES_AT_THE_ANCHOR, {})
    ) as dying:
        dying.stdout.readline()
        size = stored(cluster)
        cluster.certify("promote", shadow.grpc, "--out", cluster.folder.path / "promoted")
        assert (dying.wait(30), stored(cluster)) == (-signal.SIGKILL, size + 1)
    assert "shadow" not in cluster.start(shadow)
    assert session.transition(CHECK)


def test_a_shadow_stops_at_a_commit_that_no_kernel_made(make_cluster, capfd):
    cluster = make_cluster()
    [shadow] = cluster.shadows
    cluster.await_verified(shadow, size := stored(cluster))
    execute(
        cluster.config.database.url,
        "INSERT INTO checkpoints SELECT size + 99, body, statement FROM checkpoints ORDER BY 1 DESC LIMIT 1",
    )
    assert shadow.process.wait(30) == 1
    assert f"checkpoint of size {size + 99}" in capfd.readouterr().err


@pytest.fixture
def witnessed(make_rig, postgres, tmp_path):
    with make_rig(postgres.adopt) as rig:
        (witness := Witness(tmp_path)).introduce(rig)
        rig.stop()
        rig.config = replace(rig.config, cluster=True, witnesses=(witness.settings,))
        yield rig, witness


def test_in_a_cluster_a_revocation_is_confirmed_only_once_it_is_witnessed(witnessed):
    rig, witness = witnessed
    with witness.serving():
        rig.start(witnesses=(replace(witness.settings, interval_seconds=3600),))
        (_, first, _), (_, second, session) = rig.engage(), rig.engage()
        rig.principal.revoke_mandate(mandate_id(first), "Stop")
        assert rig.ledger.followers.witnesses[0].note_at(rig.log.head)
    rig.principal._connection.timeout = 1
    with pytest.raises(Unavailable, match=r"in force.*witness"):
        rig.principal.revoke_mandate(mandate_id(second), "Stop")
    with witness.serving(), denied("MANDATE_REVOKED"):
        wait_for(lambda: rig.ledger.run(lambda _: None).exception() is None)
        session.transition(CHECK)


def test_a_primary_that_is_cut_off_from_its_witness_grants_nothing_more(witnessed, monkeypatch):
    rig, witness = witnessed
    with witness.serving():
        rig.start()
        session = rig.engage()[2]
    assert session.transition(CHECK)
    monkeypatch.setattr("appliance.ledger.external.synchronous_follower.GRACE_SECONDS", 0.5)
    wait_for(lambda: "witness" in str(rig.ledger.followers.backpressure()))
    with rig.unchanged(), pytest.raises(Unavailable, match="does not cosign"):
        session.transition(REQUEST)


def test_a_running_primary_stops_at_a_later_restore_and_no_earlier_restore_can_return(witnessed, monkeypatch):
    (rig, witness), records = witnessed, []
    root, request = rig.key("operator"), RecoveryRequest(1, "0" * 64, "0" * 64, 0, 0)
    for days in 2, 1:
        records.append(
            Recovery(1, Jwk.of(root.public_key()), request, now() - timedelta(days), "A test").sign(root)
        )
    (path := rig.folder.path / "elsewhere.jws").write_text(records[0])
    witness.introduce(rig, "--recovery", path)
    monkeypatch.setattr(restores, "CHECK_SECONDS", 0)
    with witness.serving():
        rig.start()
        session = rig.engage()[2]
        announce = partial(
            restores.announce,
            rig.log,
            witnesses=[witness.settings],
            signer=rig.kernel.backend.signer,
            clustered=True,
        )
        for record in *records, records[1]:
            announce(record)
        with pytest.raises(FailedPrecondition, match="sign a new one"):
            announce(records[0])
        with suppress(Unavailable):
            session.transition(CHECK)
        wait_for(lambda: rig.log.halted)
        with pytest.raises(Unavailable, match="knows of a later restore"):
            rig.booking()


def test_a_log_leaves_its_cluster_only_on_a_recovery_record(witnessed):
    rig, witness = witnessed
    with witness.serving():
        rig.start()
        rig.stop()
        with pytest.raises(FailedPrecondition, match="the log belongs to a cluster") as caught:
            rig.start(cluster=False)
    sign_recovery(rig, str(caught.value))
    rig.start(cluster=False, witnesses=())
    confirm_parties(rig)
    assert rig.booking()


def test_no_key_takes_a_log_over_unless_the_operator_promotes_its_shadow(rig):
    operator, kernel, key = operator_of(rig.folder), rig.folder.state.own_certificate(), rig.key("auditor")
    own = replace(kernel, kernel_key=Jwk.of(key.public_key()))
    handover = Handover(1, kernel.kernel_key, own.kernel_key, 5, "0" * 64, now(), failover=True).signed(
        None, key
    )
    handover.verify()
    with pytest.raises((VerificationError, Malformed)):
        replace(handover, failover=False).signed(None, key).verify()
    claimed, shadow = replace(own, succession=(handover,)), replace(own, shadow_of=kernel.kernel_key)
    promoting = dataclasses.replace(operator, promoting=True)
    assert enrolment._check_against_known(promoting, claimed, [kernel, shadow]) == claimed
    for who, known, words in (
        (operator, [kernel, shadow], "requires `gec promote`"),
        (promoting, [kernel, own], "no known certificate"),
        (promoting, [replace(shadow, shadow_of=kernel.operator_key)], "no known certificate"),
    ):
        with pytest.raises(VerificationError, match=words):
            enrolment._check_against_known(who, claimed, known)
    with pytest.raises(VerificationError, match="needs a new key"):
        enrolment._check_against_known(dataclasses.replace(operator, shadow_of=kernel), own, [own])


def test_no_client_talks_to_a_kernel_that_serves_under_a_shadows_certificate(own_rig):
    rig, state = own_rig, own_rig.folder.state
    rig.stop()
    certificate = state.own_certificate()
    state.save_certificate(replace(certificate, shadow_of=certificate.kernel_key).sign(rig.key("operator")))
    with pytest.raises(FailedPrecondition, match="is a shadow"):
        rig.start()
    with patched(type(state), "kernel_certificate", type(state).own_certificate):
        rig.start()
    with pytest.raises(VerificationError, match="has not been promoted"):
        rig.booking()


def test_the_audit_refuses_a_takeover_from_a_kernel_outside_a_cluster(own_rig, tmp_path):
    rig, signed = own_rig, Handover.signed
    rig.stop()
    with (
        patched(Handover, "signed", lambda self, _, new: signed(replace(self, failover=True), None, new)),
        patched(enrolment, "_check_against_known", lambda _, new, __: new),
        patched(Certificate, "rotations", property(lambda self: len(self.succession))),
    ):
        rotate(rig.config, operator_of(rig.folder), now())
        shutil.copytree(rig.folder.transparency, tmp_path / "service")
        issuers = (f"--issuer={key}" for key in rig.folder.state.public_keys())
        with own_service(tmp_path / "service", *issuers) as service:
            rig.start(transparency=service)
            with pytest.raises(VerificationError, match="not in a cluster"):
                rig.audit(tmp_path / "audit")
