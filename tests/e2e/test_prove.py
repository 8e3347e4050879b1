"""`gec audit prove` on real packages: of the demo, with a planted violation, and of earlier releases."""

import hashlib
import json
import re
import shlex
import shutil
from datetime import timedelta

import pytest

from attestation.encoding import times
from tests.support.bank import LARGE, POLICY, Bank
from tests.support.commands import gec, gec_json, offline
from tests.support.manual import DOCS, first_example

RULES, RELEASED = DOCS.parent / "examples/rules", DOCS.parent / "tests/released"
TWO_APPROVERS = RULES / "two-approvers.cedar"
MANY_APPROVERS = "forbid (principal, action, resource) when { context.approvers.count > 5 };"


def prove(package, trust, rule, *more):
    """Returns the exit code and the JSON result."""
    options = "--trust", trust, "--rule", rule, "--allow-simulated", "--json"
    code, output = offline("audit", "prove", package, *options, *more)
    return code, json.loads(output)


@pytest.fixture
def released(tmp_path):
    """Returns a function that checks a rule's text against the package of an earlier release."""

    def check(release, text, *more, package="audit.zip"):
        (rule := tmp_path / "rule.cedar").write_text(text)
        code, result = prove(RELEASED / release / package, RELEASED / release / "trust.toml", rule, *more)
        return code, [each["code"] for each in result.get("obstacles", ())], result

    return check


def test_the_documented_command_gives_none_in_a_result_that_anyone_can_repeat(demo, tmp_path):
    (tmp_path / "gec-demo").symlink_to(demo.folder)
    (tmp_path / "examples").symlink_to(RULES.parent)
    words = shlex.split(first_example("prove.md", "sh").replace("\\\n", ""))[1:]
    done = gec(*words, cwd=tmp_path)
    assert (done.returncode, done.stdout.splitlines()[0]) == (
        0,
        "No permitted action matches the rule. The log is from SIMULATED hardware.",
    )
    first = tmp_path / words[words.index("--out") + 1]
    archive = shutil.make_archive(str(tmp_path / "copy"), "zip", demo.folder / "audit")
    code, result = prove(archive, demo.trust, TWO_APPROVERS, "--out", again := tmp_path / "again.json")
    assert (code, again.read_bytes()) == (0, first.read_bytes())
    assert (result["verdict"], result["matches"], result["simulated"]) == ("none", [], True)
    assert result["rule"]["sha256"] == hashlib.sha256(TWO_APPROVERS.read_bytes()).hexdigest()
    assert result["actions_checked"] > result["policies"][0]["in_scope"] > 1
    _, audit = gec_json("verify", "audit", archive, "--trust", demo.trust, "--allow-simulated")
    assert [result["package"][key] for key in ("log_id", "size", "root_hash")] == [
        audit[key] for key in ("kernel_id", "entries", "root_hash")
    ]
    page, keys = (DOCS / "prove.md").read_text(), {*result, *result["package"], *result["policies"][0]}
    assert keys - {*re.findall(r"`(\w+)`", page)} == set()
    assert first_example("prove.md", "cedar") in TWO_APPROVERS.read_text()
    assert prove(archive, demo.trust, TWO_APPROVERS, "--out", again)[0] == 2


def test_the_count_of_actions_is_reconciled_with_the_querys(demo):
    package = demo.folder / "audit", "--trust", demo.trust, "--allow-simulated"
    result = prove(package[0], demo.trust, TWO_APPROVERS)[1]
    listed = gec_json("audit", "query", *package, "--outcome=permit")[1]["count"]
    creations, calls = result["creations_by_humans"], result["calls_with_transitions"]
    assert result["actions_checked"] == listed + creations + calls
    output = offline("audit", "prove", *package, "--rule", TWO_APPROVERS)[1]
    for words in f"does not list: {creations}", f"transition: {calls}", "including those of read-only tools":
        assert words in output


def test_the_other_example_rules_hold_or_list_their_matches(demo):
    assert prove(demo.folder / "audit", demo.trust, RULES / "independent-approvers.cedar")[0] == 0
    options = "--trust", demo.trust, "--allow-simulated", "--rule", RULES / "every-payment-approved.cedar"
    code, output = offline("audit", "prove", demo.folder / "audit", *options)
    assert (code, "payment:send PAY-0001, EUR 250.00 approved by nobody" in output) == (1, True)


def test_a_planted_violation_is_found_and_a_package_without_its_entry_is_refused(own_rig, tmp_path):
    bank, trust = Bank(own_rig), own_rig.folder.trust
    _, hem_id = bank.hold()
    for treasurer in 1, 2:
        bank.approve(treasurer, hem_id)
    own_rig.auditor.export_audit(tmp_path / "before")
    assert prove(tmp_path / "before", trust, TWO_APPROVERS)[0] == 0
    # The publishers raise the threshold for one payment, and then put it back.
    bank.load(policy=POLICY.replace("> 1000000", "> 4000000"))
    bank.pay(LARGE)
    bank.load()
    own_rig.auditor.export_audit(package := tmp_path / "after")
    code, result = prove(package, trust, TWO_APPROVERS)
    [match], size = result["matches"], result["package"]["size"]
    assert (code, result["verdict"], match["matched_by"]) == (1, "matches", ["two-approvers"])
    assert (match["reference"], match["approvers"]) == ("PAY-0002", [])

    lines, index = (package / "events.jsonl").read_text().splitlines(keepends=True), match["log_index"]
    for kept in lines[:index] + lines[index + 1 :], lines[:index]:
        (package / "events.jsonl").write_text("".join(kept))
        code, result = prove(package, trust, TWO_APPROVERS, "--out", out := tmp_path / "result.json")
        assert (code, sorted(result), out.exists()) == (1, ["ok", "reason"], False)
    own_rig.auditor.export_audit(tmp_path / "continuation", after=size)
    code, result = prove(tmp_path / "continuation", trust, TWO_APPROVERS)
    assert (code, "export the complete log" in result["reason"]) == (1, True)
    # The earlier package is whole, but says nothing about the time of the violation.
    later = times.show_exactly(times.parse(match["time"]) + timedelta(seconds=1))
    code, result = prove(tmp_path / "before", trust, TWO_APPROVERS, "--until", later)
    assert (code, result["obstacles"][0]["code"]) == (1, "PERIOD_NOT_COVERED")


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("", "no `forbid`"),
        ("// forbid (principal, action, resource);", "no `forbid`"),
        ("permit (principal, action, resource);", "no `forbid`"),
        ("forbid (principal == ?principal, action, resource);", "template"),
        ("No payment over 10,000", "not valid Cedar"),
        (f"forbid (principal, action, resource) when {{ {' || '.join(['false'] * 200)} }};", "nested"),
    ],
    ids=["empty", "comment", "permit", "template", "prose", "deep"],
)
def test_a_file_without_a_usable_forbid_is_an_error(released, text, reason):
    code, _, result = released("1", text)
    assert (code, reason in result["reason"]) == (2, True)


def test_a_permit_beside_a_forbid_is_ignored_with_a_warning(released):
    code, _, result = released("1", f'@id("all") permit (principal, action, resource); {MANY_APPROVERS}')
    assert (code, result["warnings"][-1]) == (0, "The policy all is a `permit`, which has no effect here.")


def test_an_input_that_an_earlier_release_did_not_record_is_undecided(released):
    rule = MANY_APPROVERS.replace(
        "context.approvers.count",
        "context.so has cumulative_denial_count && context.so.cumulative_denial_count",
    )
    assert released("3-held-calls", rule)[:2] == (0, [])
    assert released("1", rule)[:2] == (1, ["ACTION_UNDECIDED"])


def test_a_partial_export_is_not_proven(released):
    assert released("3-held-calls", MANY_APPROVERS)[:2] == (0, [])
    assert released("3-held-calls", MANY_APPROVERS, package="object.zip")[:2] == (1, ["LOG_INCOMPLETE"])


@pytest.mark.parametrize(("release", "obstacle"), [("3", "LOG_RESTORED"), ("3-moves", "OBJECT_TRANSFERRED")])
def test_a_restore_or_a_transfer_leaves_only_the_time_before_it_proven(released, release, obstacle):
    code, obstacles, result = released(release, MANY_APPROVERS)
    assert (code, obstacles, result["verdict"]) == (1, [obstacle], "inconclusive")
    early = times.parse(result["package"]["starts_at"]) + timedelta(milliseconds=1)
    assert released(release, MANY_APPROVERS, "--until", times.show_exactly(early))[:2] == (0, [])
