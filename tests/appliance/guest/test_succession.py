"""Tests recovery on a new machine and the planned move, with processes on the image's code."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from appliance.client import connection
from appliance.custody.tokens.hsm import HsmKey
from appliance.dev.layout import OPERATOR
from appliance.dev.seeding import seed
from appliance.identity.remote_enrolment import RemoteCandidate
from appliance.runtime.state_folder import StateFolder
from attestation.encoding import keys
from attestation.errors import FailedPrecondition, Forbidden, NotFound, Unavailable, VerificationError
from tests.support.bank import ALONE, DAILY, LARGE, Bank
from tests.support.commands import gec_json
from tests.support.deployer import succeeded, table
from tests.support.faults import patched
from tests.support.guest import booted
from tests.support.outcomes import denied
from tests.support.rig import CANCEL, CHECK, LATER_PHASES
from tests.support.succession import (
    KIND,
    PASSPORT,
    as_party,
    attach,
    certificates,
    confirm_parties,
    make_shares,
    move,
    parties,
    recover,
    take_backup,
    tpm_roots,
)
from tests.support.waiting import wait_for


@contextmanager
def serving(deployer, *options, pin="", **settings):
    """Yields a guest that is enrolled and seeded, and takes backups."""
    shares = make_shares(deployer.folder.keys)
    deployer.trust(image := deployer.configure(deployer.values, **settings))
    with booted(deployer) as guest:
        succeeded(deployer.enroll(guest.address, *options, pin=pin))
        assert "serving" in guest.next()
        deployer.trust(image, kernels=certificates(deployer))
        seed(deployer.folder, guest.address)
        guest.image, guest.shares = image, shares
        yield guest


def trust(deployer, image, *machines):
    roots = tpm_roots(deployer.path, *(each.path for each in machines))
    deployer.trust(image, kernels=certificates(deployer), tpm_roots=roots)


def lose_connection(*_):
    raise Unavailable("the connection is lost")


def test_a_lost_machine_is_recovered_and_nothing_removed_since_comes_back(deployer, new_machine, tmp_path):
    (secret := tmp_path / "secret").write_text("a secret file")
    with serving(deployer, f"--secret=token={secret}", secret_files=["token"]) as old:
        with parties(deployer, old.address) as cast:
            kept, detached = attach(cast), attach(cast)
            target = cast.booking(cast.variant(lifecycle={}))
            erased = target.so_id, cast.principal.attachments(target.so_id).attach(KIND, b"x").attachment_id
            assert backup_status(cast) == "degraded"
            cast.auditor.export_audit(tmp_path / "too early")
            backup = take_backup(deployer, old.address)
            assert backup_status(cast) == "ok"
            cast.auditor.archive.cut(tmp_path / "cuts")
            cast.principal.attachments(detached[0]).detach(detached[1])
            erase(cast, target)
            cast.auditor.archive.cut(tmp_path / "cuts")
            cast.auditor.export_audit(tmp_path / "one object", so_id=kept[0])
            other_backup = take_backup(deployer, old.address)
        earlier_trust = deployer.trust(old.image).rename(deployer.path / "earlier.toml")
    shutil.rmtree(deployer.path / "state")
    assert PASSPORT not in Path(backup).read_bytes()

    machine = new_machine()
    with booted(machine) as new:
        trust(deployer, old.image | {"configurations": ["1" * 64]}, machine)
        with patched(RemoteCandidate, "deliver", lambda *_: pytest.fail("the key was sent")):
            assert "PCR 8" in recover(deployer, backup, new.address, old.shares[:2])[1]["reason"]
            trust(deployer, old.image, machine)
            assert "needs 2" in recover(deployer, backup, new.address, old.shares[:1])[1]["reason"]
        with patched(RemoteCandidate, "install", lose_connection):
            assert "is lost" in recover(deployer, backup, new.address, old.shares[:2])[1]["reason"]
        new.process.kill()
    with booted(machine) as new:
        assert "run `gec recover`" in deployer.enroll(new.address, "--out", tmp_path / "other")[1]["reason"]
        first = succeeded(recover(deployer, backup, new.address, old.shares[1:]))
        assert first["warnings"] == []
        assert "serving" in new.next()
        assert succeeded(recover(deployer, backup, new.address, old.shares)) == first
        assert "already serves" in recover(deployer, other_backup, new.address, old.shares)[1]["reason"]
        earlier = [{"certificate": first["earlier_certificate"]}]
        deployer.trust(old.image, kernels=earlier, tpm_roots=tpm_roots(machine.path))
        assert "add its certificate" in deployer.verify(new.address)[1]["reason"]
    trust(deployer, old.image, machine)
    with booted(machine) as new, parties(deployer, new.address) as cast:
        assert (machine.path / "run/secrets/token").read_text() == "a secret file"
        with pytest.raises(Forbidden, match="suspended"):
            cast.principal.backups.confirm_content(kept[0])
        confirm_parties(cast)
        for so_id, name in kept, detached, erased:
            with pytest.raises(FailedPrecondition, match="withheld"):
                cast.principal.attachments(so_id).read(name)
        options = "--package-trust", earlier_trust, *as_party(deployer, OPERATOR)
        early, partial, later = (
            gec_json("recovery", "replay", new.address, tmp_path / name, *options)
            for name in ("too early", "one object", "cuts")
        )
        assert ("ends before" in early[1]["reason"], "only a part" in partial[1]["reason"]) == (True, True)
        assert succeeded(later)["discarded"] == 2
        earlier_cut, last_cut = sorted((tmp_path / "cuts").glob("*.zip"))
        succeeded(gec_json("recovery", "replay", new.address, last_cut, "--after", earlier_cut, *options))
        for so_id, _ in kept, detached:
            cast.principal.backups.confirm_content(so_id)
        with pytest.raises(FailedPrecondition, match="cannot be confirmed"):
            cast.principal.backups.confirm_content(erased[0])
        assert cast.principal.attachments(kept[0]).read(kept[1]) == PASSPORT
        for so_id, name in detached, erased:
            with pytest.raises(NotFound):
                cast.principal.attachments(so_id).read(name)
        result = cast.audit(tmp_path / "audit")
        with pytest.raises(VerificationError, match="move the segments that have lost entries"):
            cast.auditor.archive.cut(tmp_path / "cuts")
        audit = "verify", "audit", tmp_path / "cuts", "--trust", deployer.folder.trust, "--allow-simulated"
        assert "use the trust file from before the recovery" in gec_json(*audit)[1]["reason"]
    assert not list((machine.path / "state/keys/secrets").glob(f"*{erased[0]}*"))
    assert [each.kind for each in result.machine_changes] == ["recovery"]
    assert [(each.new_tpm, each.reason) for each in result.restorations] == [(True, "The machine is lost")]


@pytest.mark.parametrize("place", ["on the state disk", "shared"])
def test_with_an_hsm_a_backup_has_no_way_to_the_token_and_recovers(
    deployer, new_machine, hsm, place, tmp_path
):
    (secret := tmp_path / "secret").write_text("a client key")
    settings = {"hsm": table(hsm)} if place == "shared" else {"key_custody": "hsm"}
    pin, given = hsm.pin_file.read_text() if place == "shared" else "", f"--secret=client={secret}"
    with serving(deployer, given, pin=pin, secret_files=["client"], **settings) as old:
        with parties(deployer, old.address) as cast:
            so_id, name = attach(cast)
        backup = take_backup(deployer, old.address)
    shares = [f"--share={each}" for each in old.shares]
    drill = succeeded(gec_json("recovery", "check", backup, "--trust", deployer.folder.trust, *shares))
    counts = drill["secret_files"], drill["zone_b_keys"], drill["keys_not_included"]
    assert counts == ((0, 0, 1) if place == "shared" else (0, 1, 0))
    with booted(machine := new_machine()) as new:
        trust(deployer, old.image, machine)
        assert "--secret client" in recover(deployer, backup, new.address, old.shares, input=pin)[1]["reason"]
        [warning] = succeeded(recover(deployer, backup, new.address, old.shares, given, input=pin))[
            "warnings"
        ]
        if place == "shared":
            assert f"labelled {hsm.key_label}, is still in the HSM token" in warning
            HsmKey(hsm).close()
        else:
            assert "labelled gec-kia unless hsm.key_label replaces gec-kia, may still be" in warning
        assert "serving" in new.next()
        trust(deployer, old.image, machine)
        with parties(deployer, new.address) as cast:
            confirm_parties(cast)
            cast.principal.backups.confirm_content(so_id)
            assert cast.principal.attachments(so_id).read(name) == PASSPORT
            assert cast.audit(tmp_path / "audit").key_custody == "hsm"


def test_a_move_loses_nothing_and_leaves_one_machine_at_every_step(deployer, new_machine, tmp_path):
    (other_key := tmp_path / "other.pem").write_text(
        keys.private_pem(ec.generate_private_key(ec.SECP256R1()))
    )
    with serving(deployer) as old, booted(machine := new_machine()) as new:
        trust(deployer, old.image, machine)
        assert "copy that file" in move(deployer, old.address, new.address, "--out", tmp_path)[1]["reason"]
        for options in [], ["--approval-key", other_key]:
            refusal = move(deployer, old.address, new.address, *options, approved=False)
            assert "approval key has not signed" in refusal[1]["reason"]
        with parties(deployer, old.address) as cast:
            so_id, name = attach(cast)
            mandate, bank = cast.engage()[1], Bank(cast, treasurers=2)
            # With the held payment, these use up the daily limit.
            for amount in ALONE, ALONE, ALONE, DAILY - 3 * ALONE - LARGE:
                bank.pay(amount)
            payment, hem_id = bank.hold(LARGE)
            bank.approve(1, hem_id)
            signed_call, first_answer = last_call_of(cast.booking)
        with patched(RemoteCandidate, "install", lose_connection):
            assert "is lost" in move(deployer, old.address, new.address)[1]["reason"]
        assert "handed its log over" in old.next()
        old.process.kill()
        new.process.kill()
    with booted(deployer) as old_again, booted(machine) as new:
        assert ("handed its log over" in old_again.said, "waiting" in new.said) == (True, True)
        assert "handed its log over" in deployer.verify(old_again.address)[1]["reason"]
        with booted(third := new_machine()) as rival:
            trust(deployer, old.image, machine, third)
            assert "and no other" in move(deployer, old_again.address, rival.address)[1]["reason"]
        with patched(StateFolder, "save_certificate", lose_connection):
            assert "is lost" in move(deployer, old_again.address, new.address)[1]["reason"]
        assert "serving" in new.next()
        assert succeeded(move(deployer, old_again.address, new.address))["old_keys_destroyed"]
        trust(deployer, old.image, machine)
        with parties(deployer, new.address) as cast:
            assert cast.principal.attachments(so_id).read(name) == PASSPORT
            assert cast.agent.open_session(mandate).transition(CHECK).new_state
            channel = cast.principal._connection._attested.channel
            assert connection._unary(*signed_call, channel) == first_answer
            bank.rig = cast
            with denied("ZONE_A_NOT_UNIQUE"):
                bank.create(1, reference="PAY-0002")
            bank.approve(2, hem_id)
            assert cast.current(payment).current_state == "SENT"
            with denied("POLICY_DENY"):
                bank.pay(1)
            result = cast.audit(tmp_path / "audit")
    assert ([each.kind for each in result.machine_changes], result.restorations) == (["move"], ())
    assert [each.name for each in (deployer.path / "state/keys/secrets").iterdir()] == ["store.sealed"]
    with booted(deployer) as old_again:
        assert "stopped: this kernel has moved" in old_again.said
    # A crash just after the key's destruction leaves this state.
    [marker] = (deployer.path / "state").rglob("moved")
    marker.unlink()
    with booted(deployer) as old_again:
        assert "has moved to a new machine, and was interrupted" in old_again.said


def test_with_an_hsm_a_move_needs_the_token_that_has_the_zone_b_keys(deployer, new_machine, hsm, tmp_path):
    pin = hsm.pin_file.read_text()
    with serving(deployer, pin=pin, hsm=table(hsm)) as old:
        with parties(deployer, old.address) as cast:
            so_id, name = attach(cast)
        machine, roots = new_machine(), tpm_roots(deployer.path)
        elsewhere = deployer.configure(deployer.values, key_custody="hsm")
        with booted(other := new_machine()) as new:
            deployer.trust(old.image, elsewhere, tpm_roots=[*roots, *tpm_roots(other.path)])
            assert "must use the same one" in move(deployer, old.address, new.address)[1]["reason"]
        with booted(machine) as new:
            trust(deployer, old.image, machine)
            moved = succeeded(move(deployer, old.address, new.address, input=pin))
            assert moved["old_keys_destroyed"]
            assert f"labelled {hsm.key_label}, is destroyed" in moved["warnings"][0]
            assert "serving" in new.next()
            trust(deployer, old.image, machine)
            with parties(deployer, new.address) as cast:
                assert cast.principal.attachments(so_id).read(name) == PASSPORT
                assert [each.kind for each in cast.audit(tmp_path / "audit").machine_changes] == ["move"]
    with pytest.raises(FailedPrecondition, match="has no Ed25519 key"):
        HsmKey(hsm)


def last_call_of(action):
    """Runs `action`, and returns its last call, with the proof and without the channel, and the answer."""
    send, calls = connection._unary, []

    def recording(*arguments):
        calls.append((arguments[:-1], answer := send(*arguments)))
        return answer

    with patched(connection, "_unary", recording):
        action()
    return calls[-1]


def backup_status(cast):
    [condition] = [each.condition for each in cast.operator.get_status().parts if each.kind == "backup"]
    return condition


def erase(cast, target):
    cast.engage(target)[2].transition(CANCEL)
    wait_for(lambda: cast.current(target).current_phase != "ACTIVE")
    for phase in LATER_PHASES:
        cast.principal.advance_phase(target.so_id, phase)
