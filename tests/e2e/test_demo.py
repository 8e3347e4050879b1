import json
import shutil

import pytest

from tests.support.commands import gec, gec_json
from tests.support.quick_appliances import with_quick_appliances
from tests.support.stored_rows import readable_bytes


def test_the_demo_is_quick_and_leaves_no_process_or_scratch_file(demo):
    assert demo.seconds < 30
    assert demo.survivors == []
    assert demo.litter == []


def test_the_demo_tells_the_story_in_order(demo):
    beats = [
        "simulated",
        "TPM quote",
        "AWAITING_CONFIRMATION -> CONFIRMED",
        "MJWT_CEILING_INSUFFICIENT",
        "MANDATE_SCOPE",
        "ACD Record",
        "child mandate",
        "NARROWING_VIOLATION",
        "on a signed approval",
        "2 mandates revoked",
        "CRYPTOGRAPHICALLY_ERASED",
        "6000 of 10000 cents are spent",
        "APS_SPEND",
        "bank pretends to pay 25000 cents",
        "PAY-0001 (EUR 250.00) is SENT",
        "Routine 50 EUR refund",
        "Amount EUR 49,600.00",
        "treasurer-1 has already approved",
        "PAY-0002 (EUR 49,600.00) is SENT",
        "sanctioned country: POLICY_DENY",
        "daily limit: POLICY_DENY",
        "another payee in the call to the bank: POLICY_DENY",
        "AGENT_PAUSED",
        "PAY-0005 (EUR 1.00) is SENT",
        "PEER_NOT_ALLOWED",
        "is COMPLETE",
        "both logs verify",
        "SCITT receipts",
        "the policies are evaluated again",
        "not the one that was signed",
    ]
    places = [demo.story.index(beat) for beat in beats]
    assert places == sorted(places)


def test_the_demo_leaves_public_files_only(demo):
    names = {path.name for path in demo.folder.glob("[!.]*")}
    assert names == {
        "audit",
        "trust.toml",
        "kernel.pub.pem",
        "transparency.pub.pem",
        "acd.json",
        "booking-type.json",
        "policy",
        "records.jsonl",
        "report.html",
        "ptr.json",
        "aps-receipts.jsonl",
    }
    assert not any(b"PRIVATE KEY" in readable_bytes(path) for path in demo.folder.rglob("*.*"))


def test_the_policy_folder_is_that_of_the_last_bundle_and_its_policies_denied_the_payments(demo):
    entries = [json.loads(line) for line in (demo.folder / "audit/events.jsonl").read_bytes().splitlines()]
    loaded = [each["decision"]["cap_profile_hash"] for each in entries if each.get("decision")]
    assert gec_json("policy", "check", demo.folder / "policy")[1]["cap_profile_hash"] == loaded[-1]
    assert gec_json("policy", "test", demo.folder / "policy")[0] == 0
    denials = [each["decision"] for each in entries if each.get("deny_code") == "POLICY_DENY"]
    policies = [each["determining_policies"] for each in denials]
    assert policies == [["no-sanctioned-country"], ["daily-limit"], ["as-recorded"]]
    sent = [
        each
        for each in entries
        if (each["event_type"], each.get("to_state")) == ("STATE_TRANSITIONED", "SENT")
    ]
    assert [bool(each.get("call_id")) for each in sent] == [True] * 3


def test_the_demo_spares_a_policy_folder_that_a_user_put_beside_its_earlier_output(tmp_path):
    (tmp_path / ".gec-demo").write_text("1\n")
    (tmp_path / "policy").mkdir()
    (mine := tmp_path / "policy/bundle.toml").write_text("mine")
    code, report = gec_json("demo", "--dir", tmp_path)
    assert (code, "did not make" in report["reason"], mine.read_text()) == (2, True, "mine")


def test_the_export_verifies_and_counts_its_entries(demo):
    code, report = gec_json(
        "verify", "audit", demo.folder / "audit", "--trust", demo.trust, "--allow-simulated"
    )
    lines = (demo.folder / "audit/events.jsonl").read_bytes().splitlines()
    assert (code, report["entries"], report["simulated"], report["level"]) == (0, len(lines), True, 2)


@pytest.mark.parametrize("command", [("audit", "audit"), ("acd", "acd.json", "--jurisdiction", "JP")])
def test_simulated_hardware_is_refused_unless_allowed(demo, command):
    code, report = gec_json("verify", *command, "--trust", "trust.toml", cwd=demo.folder)
    assert code == 1
    assert "simulated hardware" in report["reason"]
    assert (
        gec("verify", *command, "--trust", "trust.toml", "--allow-simulated", cwd=demo.folder).returncode == 0
    )


def test_a_trust_file_cannot_pass_simulated_hardware_as_real(demo, tmp_path):
    trust = tmp_path / "trust.toml"
    trust.write_text(demo.trust.read_text().replace("simulated = true", "simulated = false"))
    assert trust.read_text() != demo.trust.read_text()
    assert (
        "simulated hardware"
        in gec_json("verify", "audit", demo.folder / "audit", "--trust", trust)[1]["reason"]
    )


def test_the_demo_runs_again_in_its_own_folder_and_spares_another(demo, manufactured_tpm, tmp_path):
    (tmp_path / "trust.toml").write_text("mine")
    assert gec("demo", "--dir", tmp_path).returncode == 2
    assert (tmp_path / "trust.toml").read_text() == "mine"

    again = shutil.copytree(demo.folder, tmp_path / "a, b=c #é")
    tpms = [manufactured_tpm(tmp_path / f"tpm-{number}", number) for number in range(2)]
    code, report = with_quick_appliances(tpms, "demo", "--dir", again)
    first = json.loads((again / "audit/events.jsonl").read_bytes().splitlines()[0])
    assert (code, report["kernel_id"]) == (0, first["soos.governance.kernel_id"])
