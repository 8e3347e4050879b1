"""Tests failover between two processes on the image's code, with PostgreSQL over TLS."""

import json
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from msgspec.structs import replace
from nacl.public import PrivateKey

from appliance.client import Client
from appliance.cluster.key_messages import Authorities, KeyMessage, KeyRequest
from appliance.cluster.shadow_status import NO_SHADOW
from appliance.custody.approvals import Approval, read_approval_private_key
from appliance.custody.export.stored_secrets import open_secret, seal_secret
from attestation.encoding import base64url, canonical
from attestation.encoding.keys import Jwk
from attestation.errors import Unavailable, VerificationError
from attestation.records.identity.evidence import pcr_values
from tests.conftest import remove_keys
from tests.support import forks, raw_keys
from tests.support.commands import gec_json
from tests.support.deployer import Deployer, succeeded
from tests.support.image_cluster import image_cluster
from tests.support.load import check_logged, under_load
from tests.support.postgres import PASSWORD, execute, running_postgres
from tests.support.rig import CANCEL, CHECK, LATER_PHASES
from tests.support.rollback import confirm_parties, request_in
from tests.support.succession import make_shares, recover, take_backup
from tests.support.waiting import wait_for

pytestmark = pytest.mark.timeout(400)

# libpq's password file escapes the colon, so a search for the whole password would miss a copy of that file.
PASSWORD_START = PASSWORD.partition(":")[0].encode()
# The server keeps every message, as its write-ahead log and its backups would.
KEEP_MESSAGES = """
    CREATE TABLE kept (message BYTEA);
    CREATE RULE keep AS ON INSERT TO key_messages DO ALSO INSERT INTO kept VALUES (NEW.message)
"""


@pytest.fixture(scope="module")
def tls_postgres():
    """Keeps the database on a disk, so that a kill under load can fall inside a real sync."""
    with running_postgres(tls_for="127.0.0.1", on_disk=True) as server:
        yield server


@pytest.fixture
def make_cluster(tmp_path, tls_postgres, manufactured_tpm):
    with ExitStack() as stack:

        def make(hsm=None):
            if hsm:
                stack.callback(remove_keys, replace(hsm, key_label=f"{hsm.key_label}-shadow"))
            cluster = stack.enter_context(image_cluster(tmp_path, tls_postgres, manufactured_tpm, hsm))
            cluster.sql = lambda script: execute(tls_postgres.url(cluster.database), script)
            cluster.approving = "--approval-key", cluster.primary.approval_key
            return cluster

        yield make


def attach(cluster, content, target=None):
    """Attaches content to a new object, which therefore gets a new key."""
    target, _, session = cluster.engage(target)
    return target, session, cluster.principal.attachments(target.so_id).attach("consent_record", content)


def read(cluster, attached):
    return cluster.principal.attachments(attached[0].so_id).read(attached[2].attachment_id)


def shadow_parts(cluster):
    return [
        (each.condition, each.detail) for each in cluster.operator.get_status().parts if each.kind == "shadow"
    ]


def opened_with(store, messages):
    """Returns the names of the secrets in `messages` that any receiving key in `store` can decrypt."""
    found, keys = set(), []
    for name in store.names():
        # The shadow may be destroying the key.
        with suppress(Unavailable):
            if name.startswith("receiving.") and (secret := store.get(name)):
                keys.append(PrivateKey(secret))
    for key in keys:
        for box in (box for (each,) in messages for box in KeyMessage.read(each).keys):
            with suppress(VerificationError):
                found.add(open_secret(key, base64url.decode(box, "a box"))[0])
    return found


@pytest.mark.parametrize("custody", ["tpm", "hsm"])
def test_a_primary_that_is_killed_under_load_loses_no_entry_and_no_attachment(
    custody, make_cluster, hsm, tmp_path, capfd
):
    cluster = make_cluster(hsm if custody == "hsm" else None)
    primary, shadow = cluster.nodes
    before = attach(cluster, b"before the shadow")
    cluster.start_shadow(*cluster.approving if custody == "tpm" else ())
    cluster.shadow_says("has the primary's keys" if custody == "tpm" else "has verified")
    shadow.guest.process.kill()
    while_down = attach(cluster, b"while the shadow was down")
    assert "following" in shadow.boot()

    rows, keys = tmp_path / "rows.jsonl", cluster.folder.keys
    options = f"--trust={cluster.folder.trust}", f"--key={keys}/auditor.pem", "--allow-simulated"
    following = f"--state={tmp_path}/follower", f"--to={rows}", "--interval=1s"
    agent = Client(cluster.grpc, cluster.trust, cluster.key("agent"), allow_simulated=True)

    def delivered():
        lines = rows.read_text().splitlines(keepends=True) if rows.exists() else []
        return {json.loads(each)["log_index"] for each in lines if each.endswith("\n")}

    with forks.child("audit", "follow", cluster.grpc, *options, *following) as follower:
        with agent, under_load([agent.open_session(cluster.engage()[1]) for _ in range(2)]) as load:
            load.more()
            wait_for(delivered, 60)
            last = attach(cluster, b"at the last moment")
            primary.guest.process.kill()
            succeeded(cluster.promote())
            shadow.until("serving")
            load.more()
        permitted = {each.log_index for own in load.permits for each in own}
        wait_for(lambda: follower.poll() is not None or permitted <= delivered(), 90)
        assert follower.poll() is None

    assert "serving" in shadow.boot()
    contents = [read(cluster, each) for each in (before, while_down, last)]
    assert contents == [b"before the shadow", b"while the shadow was down", b"at the last moment"]
    result = cluster.audit(tmp_path / "audit")
    ids = [each.state.own_certificate().kernel_key.fingerprint for each in cluster.nodes]
    assert [[each.from_kernel, each.to_kernel] for each in result.failovers] == [ids]
    assert (check_logged(load, tmp_path / "audit"), result.key_custody) == (set(ids), custody)
    assert "another kernel has taken over" in primary.boot()

    assert [name for name in shadow.key_store().names() if name.startswith("receiving.")] == []
    disks = [
        *raw_keys.files_under(*(each.path / "state" for each in cluster.nodes)),
        shadow.path / "config.img",
    ]
    assert raw_keys.holds(shadow.path / "run/secrets/.pgpass", PASSWORD_START)
    assert [path for path in disks if raw_keys.holds(path, PASSWORD_START)] == []
    assert PASSWORD_START.decode() not in "".join(capfd.readouterr())


def test_an_erasure_destroys_the_shadows_key_and_every_means_to_read_the_databases_copies(make_cluster, hsm):
    cluster = make_cluster(replace(hsm, zone_b_keys="sealed"))
    primary, shadow = cluster.nodes
    shadow_of = "--shadow-of", primary.state.certificate
    assert "--approval-key" in cluster.enrol(shadow, *shadow_of)[1]["reason"]
    assert "give --shadow-of" in cluster.enrol(shadow)[1]["reason"]
    cluster.sql(KEEP_MESSAGES)
    assert shadow_parts(cluster) == [("degraded", NO_SHADOW)]
    cluster.start_shadow(*cluster.approving)
    cluster.shadow_says("has the primary's keys")
    target, session, _ = attach(cluster, b"to be erased", cluster.booking(cluster.variant(lifecycle={})))
    kept = attach(cluster, b"to be kept")
    stores, name = [each.key_store() for each in cluster.nodes], f"zb:{target.so_id}"
    wait_for(lambda: stores[1].has(name))
    opened = opened_with(stores[1], cluster.sql("SELECT message FROM kept"))
    assert (name in opened, [each for each in opened if not each.startswith("zb:")]) == (True, [])

    session.transition(CANCEL)
    for phase in LATER_PHASES:
        cluster.principal.advance_phase(target.so_id, phase)
    wait_for(lambda: not stores[0].has(name))
    wait_for(lambda: cluster.sql(f"SELECT 1 FROM contents WHERE so_id = '{target.so_id}'") == [])
    wait_for(lambda: shadow_parts(cluster)[0][1].endswith("has confirmed every erasure"))
    assert not stores[1].has(name)
    assert name not in opened_with(stores[1], cluster.sql("SELECT message FROM kept"))

    # The primary loses a key while it runs, so its next copy must not destroy the shadow's.
    wait_for(lambda: stores[1].has(f"zb:{kept[0].so_id}"))
    stores[0].destroy(f"zb:{kept[0].so_id}")
    shadow.boot()
    cluster.shadow_says("has the primary's keys")
    assert stores[1].has(f"zb:{kept[0].so_id}")

    # The database drops a message while the shadow is down, and the primary does not live to repeat it.
    shadow.guest.process.kill()
    lost = attach(cluster, b"its key is dropped")
    primary.guest.process.kill()
    # It also hides the content, so only the log shows that the key is needed.
    cluster.sql(f"DELETE FROM key_messages; DELETE FROM contents WHERE so_id = '{lost[0].so_id}'")
    # A crash during a destruction leaves a file of zeros.
    (shadow.path / "state/keys/secrets/receiving.99.sealed").write_bytes(bytes(100))
    shadow.boot()
    assert (
        f"lacks 1 keys of stored content, including that of '{lost[0].so_id}"
        in cluster.promote()[1]["reason"]
    )
    assert cluster.sql("SELECT name FROM writer") == [(primary.state.own_certificate().writer,)]
    succeeded(cluster.promote("--accept-missing-keys"))
    shadow.until("serving")
    assert read(cluster, kept) == b"to be kept"


def test_keys_go_only_to_an_approved_shadow_and_come_only_from_the_primary(make_cluster, capfd):
    cluster = make_cluster()
    primary, shadow = cluster.nodes
    stranger, root = Deployer(primary.path / "stranger"), cluster.key("operator")
    options = "--shadow-of", primary.state.certificate, "--approval-key", stranger.approval_key
    assert "has not approved this shadow" in cluster.enrol(shadow, *options)[1]["reason"]
    cluster.start_shadow(*cluster.approving)
    cluster.shadow_says("has the primary's keys")
    assert primary.key_store().get("kernel.0") != shadow.key_store().get("kernel.0")
    [(name, stored)] = cluster.sql("SELECT * FROM key_requests")
    genuine, approver = KeyRequest.read(stored), read_approval_private_key(primary.approval_key)
    authorities = Authorities(primary.state.own_certificate(), approver.public_key(), 1)
    certificate, other_key = genuine.verify(authorities), Jwk.of(root.public_key())

    def certified(**changes):
        return {"certificate": replace(certificate, **changes).sign(root)}

    pcrs, thief = pcr_values(genuine.boot_approval.pcrs), PrivateKey.generate()
    redirected = {"terms": replace(genuine.terms, receiving_key=bytes(thief.public_key).hex())}
    for changes, words in (
        (certified(kernel_key=other_key), "has not approved this shadow"),
        (certified(platform=authorities.own.platform), "has not approved this shadow"),
        (certified(shadow_of=other_key), "not for a shadow of this log"),
        ({"certificate": certificate.sign(cluster.key("agent"))}, "signature|key"),
        (redirected, "made for another nonce"),
        ({"boot_approval": Approval.sign(pcrs | {8: bytes(32)}, 1, approver)}, "PCR 8 does not have"),
        ({"boot_approval": Approval.sign(pcrs, 0, approver)}, "generation 0, below 1"),
        (
            {"boot_approval": Approval.sign(pcrs, 1, read_approval_private_key(stranger.approval_key))},
            "not signed",
        ),
    ):
        with pytest.raises(VerificationError, match=words):
            replace(genuine, **changes).verify(authorities)

    def last_number():
        return cluster.sql("SELECT max(number) FROM key_messages")[0][0]

    # The database writes a message of its own. The shadow rejects it, and then asks for all keys again.
    box = seal_secret("zb:planted", bytes(32), genuine.terms.recipient)
    forged = KeyMessage(1, name, last_number() + 1, 1, genuine.terms.receiving_key, (base64url.encode(box),))
    cluster.sql(
        f"INSERT INTO key_messages VALUES ('{name}', {forged.number}, '\\x{forged.signed(root).hex()}')"
    )
    wait_for(lambda: last_number() >= forged.number + 3)
    cluster.shadow_says("has the primary's keys")
    assert not shadow.key_store().has("zb:planted")

    # The database redirects the request. The running primary then sends this shadow nothing.
    shadow.guest.process.kill()
    request, said = canonical.encode(replace(genuine, **redirected)), []
    cluster.sql(f"UPDATE key_requests SET request = '\\x{request.hex()}'")
    wait_for(lambda: said.append(capfd.readouterr().err) or "gets no keys" in "".join(said))
    before, attached = last_number(), attach(cluster, b"while the shadow was refused")
    assert last_number() == before
    shadow.boot()
    cluster.shadow_says("has the primary's keys")
    assert shadow.key_store().has(f"zb:{attached[0].so_id}")

    cluster.configure(primary, retired_shadows=[name])
    assert "serving" in primary.boot()
    attach(cluster, b"after the shadow was retired")
    assert last_number() is None


def test_after_a_restore_no_shadow_of_the_old_database_is_promoted(make_cluster, tls_postgres, tmp_path):
    cluster = make_cluster()
    primary, shadow = cluster.nodes
    primary.guest.process.terminate()
    primary.guest.process.wait(30)
    execute(tls_postgres.url("postgres"), f"CREATE DATABASE restored TEMPLATE {cluster.database}")
    assert "serving" in primary.boot()
    cluster.start_shadow(*cluster.approving)
    assert cluster.engage()[2].transition(CHECK)

    cluster.configure(primary, database="restored")
    options = (
        "--root-key",
        primary.root_key,
        "--reason",
        "A test",
        "--out",
        (record := tmp_path / "recovery.jws"),
    )
    succeeded(gec_json("recovery", "sign", request_in(primary.boot()), *options))
    cluster.configure(primary, "--recovery", record, database="restored")
    assert "the old database's shadows cannot be locked out" in primary.boot()
    # The shadow's key is registered too, so that only the marker's size can refuse it.
    for node in shadow, primary:
        cluster.introduce(node, "--recovery", record)
    primary.until("serving")
    confirm_parties(cluster)
    assert cluster.booking()

    assert "knows of a later restore" in cluster.promote()[1]["reason"]
    assert cluster.sql("SELECT name FROM writer") == [(primary.state.own_certificate().writer,)]
    cluster.shadow_says("is a shadow")


def test_a_recovery_on_a_new_machine_locks_out_the_old_shadow_and_the_old_primary(make_cluster, tls_postgres):
    cluster = make_cluster()
    primary, shadow = cluster.nodes
    shares, backups = make_shares(primary.path), {"backup": {"recovery_key": "recovery.pub.pem"}}
    cluster.configure(primary, **backups)
    assert "serving" in primary.boot()
    cluster.start_shadow(*cluster.approving)
    backup = take_backup(primary, primary.address)
    assert PASSWORD_START not in Path(backup).read_bytes()
    primary.guest.process.kill()

    spare = cluster.add_machine("spare", tls_postgres.new_name())
    succeeded(recover(primary, backup, spare.address, shares[:2], "--out", spare.enrolled, cluster.secret))
    assert "cannot be locked out" in spare.guest.next()
    cluster.list_kernel(spare)
    cluster.introduce(spare)
    spare.until("serving")
    cluster.grpc = spare.address
    confirm_parties(cluster)
    assert cluster.booking()

    printed = [
        succeeded(gec_json("witness", "key", *each))["origin"]
        for each in (
            [spare.state.certificate],
            [shadow.state.certificate, "--recovery", spare.state.certificate],
        )
    ]
    assert (printed[0], printed[0].count("/")) == (printed[1], 2)
    assert "restores_origin" not in succeeded(gec_json("witness", "key", shadow.state.certificate))
    assert "/restores" in cluster.promote()[1]["reason"]
    assert "/restores" in primary.boot()
    assert cluster.sql("SELECT name FROM writer") == [(primary.state.own_certificate().writer,)]
