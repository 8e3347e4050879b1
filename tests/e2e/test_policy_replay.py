"""Replays a bundle on the demo's log, and signs a replay with a bundle, as publishers do."""

import json
import shutil

import pytest
from msgspec.structs import replace

from appliance import examples
from appliance.dev.layout import PUBLISHERS
from attestation.audit.entry_checks import AuditOptions
from attestation.audit.result import REPLAY_UNCHECKED
from attestation.audit.verifier import audit
from attestation.errors import VerificationError
from attestation.rules import replay_summaries
from tests.support.commands import gec, gec_json
from tests.support.faults import patched
from tests.support.policy_replay import load_signed, replayed
from tests.support.rig import CHECK


def replay(demo, path, run=gec_json, other=None):
    package = "--audit", other or demo.folder / "audit", "--trust", demo.trust
    return run("policy", "replay", path, *package, "--allow-simulated")


def edited(source, tmp_path, name, old, new):
    folder = shutil.copytree(source, tmp_path / "policy")
    text = (folder / name).read_text()
    assert old in text
    (folder / name).write_text(text.replace(old, new))
    return folder


def test_the_demos_own_bundle_changes_nothing(demo):
    code, found = replay(demo, demo.folder / "policy")
    assert (code, found["changed"], found["simulated"]) == (0, [], True)
    assert found["decisions"] > 2 * found["counts"]["not_judged"] > 0


def test_a_stricter_bundle_lists_the_payments_by_policy_with_their_amounts(demo, tmp_path):
    folder = edited(demo.folder / "policy", tmp_path, "payments.cedar", "> 5000000", "> 1000000")
    code, found = replay(demo, folder)
    first = found["changed"][0]
    assert (code, first["reference"], first["change"], first["ended"]) == (
        0,
        "PAY-0002",
        "newly_denied",
        "permit",
    )
    assert (first["recorded"]["outcome"], first["candidate"]["policies"][0]) == ("held", "daily-limit")
    assert found["by_policy"] == [
        {"change": "newly_denied", "policy": "daily-limit", "count": len(found["changed"])}
    ]
    text = replay(demo, folder, gec).stdout
    for words in "Newly denied, policy daily-limit", "PAY-0002  EUR 49,600.00", "judged alone":
        assert words in text


def test_a_new_permit_is_worded_by_the_policy_that_no_longer_stops_it(demo, tmp_path):
    folder = edited(demo.folder / "policy", tmp_path, "payments.cedar", "> 5000000", "> 9000000")
    assert "Newly permitted, no longer denied by policy daily-limit: 1" in replay(demo, folder, gec).stdout


def test_a_bundle_for_some_of_the_types_leaves_the_others_not_judged(demo):
    code, found = replay(demo, examples.FOLDER)
    assert (code, found["changed"]) == (0, [])
    assert any("no policy set for the type example/payment" in each["reason"] for each in found["not_judged"])
    assert any("would not load" in each for each in found["warnings"])


def test_a_bad_candidate_or_a_changed_package_gives_no_answer(demo, tmp_path):
    folder = edited(demo.folder / "policy", tmp_path, "payments.cedar", "zone_a.amount", "zone_a.amuont")
    code, found = replay(demo, folder)
    assert (code, "amuont" in found["reason"]) == (1, True)
    assert replay(demo, tmp_path / "missing")[0] == 2
    events = shutil.copytree(demo.folder / "audit", tmp_path / "audit") / "events.jsonl"
    events.write_text(events.read_text().replace("PAY-0001", "PAY-0009"))
    code, found = replay(demo, demo.folder / "policy", other=events.parent)
    assert (code, "changed" in found) == (1, False)


@pytest.mark.parametrize("is_true", [True, False])
def test_publishers_sign_a_replay_and_the_audit_says_if_it_is_true(own_rig, tmp_path, is_true):
    rig, bundle, keys = own_rig, tmp_path / "bundle.json", own_rig.folder.keys
    trust = "--trust", rig.folder.trust, "--allow-simulated"
    target, _, session = rig.engage()
    session.transition(CHECK)
    rig.auditor.export_audit(tmp_path / "before")
    folder = edited(examples.FOLDER, tmp_path, "bundle.toml", "serial = 1", "serial = 2")
    with (folder / "booking.cedar").open("a") as policy:
        policy.write(f'@id("no-checks") forbid (principal, action == Action::"{CHECK}", resource);')
    built = gec("policy", "build", folder, "--out", bundle, "--audit", tmp_path / "before", *trust)
    assert "Newly denied, policy no-checks: 1" in built.stdout, built.stderr
    if not is_true:
        bundle.write_text(bundle.read_text().replace('"newly_denied":1', '"newly_denied":0'))

    rig.engage()[2].transition(CHECK)
    rig.auditor.export_audit(tmp_path / "later")
    careful = gec(
        "policy",
        "sign",
        bundle,
        "--key",
        keys / f"{PUBLISHERS[0]}.pem",
        "--audit",
        tmp_path / "later",
        *trust,
    )
    assert (careful.returncode, len(json.loads(bundle.read_text())["signatures"])) == (
        int(not is_true),
        is_true,
    )
    for name in PUBLISHERS[:2]:
        signed = gec("policy", "sign", bundle, "--key", keys / f"{name}.pem")
        assert f"{int(is_true)} newly denied" in signed.stdout
    for name in "operator", "auditor":
        assert gec("policy", "sign", bundle, "--key", keys / f"{name}.pem", "--countersign").returncode == 0
    rig.operator.load_policy(bundle.read_text())

    rig.auditor.export_audit(tmp_path / "after")
    code, found = gec_json("verify", "audit", tmp_path / "after", *trust)
    [listed] = found["signed_replays"]
    assert (code, listed["status"], listed["decisions_since"]) == (0, "confirmed" if is_true else "false", 1)
    assert any("FALSE replay: newly_denied is 1, not 0" in each for each in found["warnings"]) != is_true
    assert ("FALSE" in gec("verify", "audit", tmp_path / "after", *trust).stdout.splitlines()[0]) != is_true

    rig.auditor.export_audit(tmp_path / "part", so_id=target.so_id)
    _, found = gec_json("verify", "audit", tmp_path / "part", *trust)
    assert (found["signed_replays"][0]["status"], REPLAY_UNCHECKED in found["warnings"]) == (
        "unchecked",
        True,
    )
    code, found = gec_json("policy", "replay", bundle, "--audit", tmp_path / "part", *trust)
    assert (code, len(found["changed"]), found["summary"]) == (0, 1, None)


def test_a_continuation_leaves_a_replay_unchecked_until_the_earlier_entries_are_at_hand(own_rig, tmp_path):
    rig, first, second, third, whole = own_rig, *(tmp_path / name for name in "123w")
    rig.engage()[2].transition(CHECK)
    rig.auditor.export_audit(first)
    found = replayed(rig)
    load_signed(rig, found.profile, replace(found.summary, newly_held=7))
    rig.auditor.export_audit(second, after=first)
    rig.auditor.export_audit(whole)
    rig.auditor.export_audit(third, after=whole)

    def statuses(package, **options):
        result = audit(package, AuditOptions(rig.trust, rig.now(), True, **options), ())
        return [each.status for each in result.signed_replays]

    assert statuses(second, after=(first,)) == statuses(third, after=(first, whole)) == ["false"]
    daily = [statuses(each, state=tmp_path / "state") for each in (first, second, whole, third)]
    assert daily == [[], ["unchecked"], ["false"], ["false"]]


@pytest.mark.false_log
def test_the_audit_refuses_a_kernel_that_loaded_the_replay_of_another_log(own_rig, tmp_path):
    found = replayed(own_rig)
    with patched(replay_summaries, "check_summary", lambda *_: None):
        load_signed(own_rig, found.profile, replace(found.summary, log_id="0" * 64))
    with pytest.raises(VerificationError, match="replay is of another log"):
        own_rig.audit(tmp_path / "audit")
