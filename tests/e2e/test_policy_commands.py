"""Tests the commands that take a policy bundle from its folder into a kernel."""

import shutil
import tomllib

import pytest
import tomli_w

from appliance import examples
from appliance.authoring.folder import read_folder
from attestation.errors import FailedPrecondition, Malformed
from tests.support.commands import gec, gec_json
from tests.support.outcomes import denied
from tests.support.prohibitions import prohibition
from tests.support.rig import CHECK, CONFIRM, reasoning, walk

TIER_1 = """
@id("no-unlicensed-suppliers") @tier("1") @prohibition_class("FRAUD") @jurisdiction("JP")
@authority_source_uri("https://law.example/1") @effective_date("2020-01-01") @review_date("2040-01-01")
forbid (principal, action == Action::"atp:booking:confirm", resource)
when { context.zone_a.supplier_id == "unlicensed" };
"""


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(examples.FOLDER, tmp_path / "policy")


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def test_the_starter_folder_is_valid_and_its_cases_pass(tmp_path):
    folder = tmp_path / "new/policy"
    code, report = gec_json("policy", "init", folder)
    assert (code, sorted(report["files"])) == (0, sorted(path.name for path in folder.iterdir()))
    assert gec_json("policy", "check", folder)[0] == 0
    code, report = gec_json("policy", "test", folder)
    assert (code, [each["outcome"] for each in report["cases"]]) == (0, ["PERMIT", "ESCALATE", "POLICY_DENY"])


def test_init_overwrites_nothing_and_leaves_no_part_of_the_starter(tmp_path):
    (mine := tmp_path / "cases.toml").write_text("mine")
    for target, words in (tmp_path, "cases.toml exists"), (mine, "cannot write"):
        code, report = gec_json("policy", "init", target)
        assert (code, words in report["reason"]) == (2, True)
        assert (list(tmp_path.iterdir()), mine.read_text()) == ([mine], "mine")


def test_a_folder_is_built_signed_checked_and_loaded_once(own_rig, folder, tmp_path):
    keys, bundle = own_rig.folder.keys, tmp_path / "bundle.json"
    edit(folder / "bundle.toml", "serial = 1", "serial = 2")
    edit(folder / "prohibitions.cedar", "\n\n", TIER_1)
    built = gec_json("policy", "build", folder, "--out", bundle)[1]
    assert (built["prohibitions"]["tier_1"], built["needs_countersignatures"]) == (1, True)

    def load():
        options = "--trust", own_rig.folder.trust, "--key", keys / "operator.pem", "--allow-simulated"
        return gec_json("policy", "load", own_rig.grpc, bundle, *options)

    publishers = [f"--publisher={keys}/publisher-{number}.pub.pem" for number in (1, 2, 3)]
    for _ in range(2):
        assert gec_json("policy", "sign", bundle, "--key", keys / "publisher-3.pem")[1]["signatures"] == 1
    for code, report in load(), gec_json("policy", "check", bundle, *publishers):
        assert (code, "needs 2" in report["reason"]) == (1, True)
    gec("policy", "sign", bundle, "--key", keys / "publisher-1.pem")
    gec("policy", "sign", bundle, "--key", keys / "operator.pem")
    assert "--withdraw" in load()[1]["reason"]
    gec("policy", "sign", bundle, "--key", keys / "operator.pem", "--withdraw")
    assert gec_json("policy", "check", bundle, *publishers)[0] == 1
    assert "countersignatures" in load()[1]["reason"]
    for name in "operator", "auditor":
        gec("policy", "sign", bundle, "--key", keys / f"{name}.pem", "--countersign")
    assert gec_json("policy", "check", bundle, *publishers, "--type", folder / "booking-type.json")[0] == 0
    assert load()[1]["cap_profile_hash"] == built["cap_profile_hash"]
    code, report = load()
    assert (code, "serial must be above 2" in report["reason"]) == (1, True)

    session = own_rig.engage(own_rig.booking(supplier_id="unlicensed"))[2]
    walk(session, "AWAITING_CONFIRMATION")
    with denied("TIER_1_DENY"):
        session.transition(CONFIRM, reasoning())


def test_cases_are_decided_without_a_kernel_and_a_wrong_one_fails(folder):
    code, report = gec_json("policy", "test", folder)
    outcomes = ["PERMIT", "POLICY_DENY", "TIER_2_DENY", "ESCALATE", "PERMIT", "POLICY_DENY", "ESCALATE"]
    outcomes += ["POLICY_DENY", "POLICY_DENY"]
    assert (code, [case["outcome"] for case in report["cases"]]) == (0, outcomes)
    edit(folder / "booking.cedar", '"0.8"', '"0.4"')
    done = gec("policy", "test", folder)
    assert (done.returncode, done.stderr) == (1, "refused: 1 of 9 cases failed\n")
    assert (
        "FAIL  an unsure one does not: PERMIT by move-bookings, expected POLICY_DENY by confirm-only"
        in done.stdout
    )
    edit(folder / "cases.toml", 'state = "IN_JOURNEY"', 'state = "IN_JURNEY"')
    code, report = gec_json("policy", "test", folder)
    assert (code, "has no state IN_JURNEY" in report["reason"]) == (2, True)


def test_a_faulty_policy_is_refused_and_builds_nothing(folder, tmp_path):
    edit(folder / "booking.cedar", "idp.confidence_level", "idp.confidense")
    for command in ["check"], ["build", "--out", tmp_path / "out"]:
        code, report = gec_json("policy", *command, folder)
        assert (code, "`confirm-only-with-confidence`" in report["reason"]) == (1, True)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("bundle.toml", 'prohibitions = ["prohibitions.cedar"]', "", "does not list .*prohibitions.cedar"),
        ("bundle.toml", "prohibitions =", "prohibition =", "unknown field `prohibition`"),
        ("bundle.toml", "atp-booking", "atp-boking", "no type .*atp-boking"),
        ("bundle.toml", '"tools.cedar"]', '"tools.cedar", "lost.cedar"]', "cannot read .*lost.cedar"),
        ("booking.cedar", "resource);", "resource)", "booking.cedar is not valid Cedar .* on line 3:"),
        ("booking.cedar", 'lessThan(decimal("0.8"))', "lessThan < 0.8", "starts on line 24:"),
        (
            "booking.cedar",
            "has sub_phase && context.so.sub_phase",
            "has subphase && context.so.subphase",
            "has subphase",
        ),
        ("booking.cedar", "POST_JOURNEY", "POST_JURNEY", 'sub_phase == "POST_JURNEY"'),
        ("booking.cedar", '"read-documents"', '"read-bookings"', "two policies"),
        ("prohibitions.cedar", "atp:booking:confirm", "atp:booking:confrim", "confrim"),
        ("prohibitions.cedar", (examples.FOLDER / "prohibitions.cedar").read_text(), "", "holds no policy"),
    ],
)
def test_a_fault_in_a_folder_is_named(folder, name, old, new, words):
    edit(folder / name, old, new)
    with pytest.raises((Malformed, FailedPrecondition), match=words):
        read_folder(folder).build()


def test_the_hash_does_not_depend_on_the_folders_place_or_its_line_ends(folder):
    for path in folder.glob("*.cedar"):
        path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert read_folder(folder).build()[0].hash == read_folder(examples.FOLDER).build()[0].hash


def test_a_case_gets_what_the_kernel_would_say_of_a_read_and_of_a_call_on_a_closed_object(folder):
    (folder / "prohibitions.cedar").write_text(
        prohibition("2").replace(f'action == Action::"{CHECK}"', "action")
    )
    cases = tomllib.loads((folder / "cases.toml").read_text())
    call = next(each for each in cases["case"] if "call" in each)
    cases["case"] = [
        {"name": "a read", "action": "soos:object:read", "state": "INQUIRY", "expect": "PERMIT"},
        {key: call[key] for key in call if key != "policies"}
        | {"phase": "ARCHIVED", "expect": "SO_PHASE_FORBIDS"},
    ]
    (folder / "cases.toml").write_text(tomli_w.dumps(cases))
    code, report = gec_json("policy", "test", folder)
    assert code == 0, report
