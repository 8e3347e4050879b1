"""The auditor's commands on packages that continue one another."""

import re

import pytest

from appliance import examples
from attestation.encoding import canonical
from attestation.records.governance.bundle import Bundle
from tests.support.bank import LARGE, POLICY, Bank
from tests.support.commands import gec_json
from tests.support.manual import DOCS
from tests.support.policy_replay import candidate

RULE = DOCS.parent / "examples/rules/two-approvers.cedar"


@pytest.fixture(scope="module")
def week(make_rig, tmp_path_factory):
    """
    Provides three daily exports and a whole one. On Tuesday, a large payment needed no approval.

    Monday's and Wednesday's packages are zips.
    """
    folder = tmp_path_factory.mktemp("week")
    with make_rig() as rig:
        bank = Bank(rig)
        bank.pay()
        rig.auditor.export_audit(folder / "monday", compress=True)
        bank.load(policy=POLICY.replace("> 1000000", "> 4000000"))
        bank.pay(LARGE)
        rig.auditor.export_audit(folder / "tuesday", after=folder / "monday")
        bank.pay()
        rig.auditor.export_audit(folder / "wednesday", after=folder / "tuesday", compress=True)
        rig.auditor.export_audit(folder / "whole")
        (folder / "trust.toml").write_bytes(rig.folder.trust.read_bytes())
        stricter = candidate(rig.log.state.require_policy().profile, ("> 4000000", "> 1000000"))
        (folder / "bundle.json").write_bytes(canonical.encode(Bundle(stricter, ())))
    return folder


@pytest.mark.parametrize(
    ("command", "key", "code"),
    [
        (["audit", "query"], "rows", 0),
        (["audit", "objects"], "objects", 0),
        (["audit", "prove", "--rule", RULE], "matches", 1),
        (["policy", "replay", "bundle.json", "--audit"], "changed", 0),
    ],
    ids=["query", "objects", "prove", "replay"],
)
def test_a_chain_gives_the_answer_of_the_whole_log_and_none_with_a_gap(week, command, key, code):
    def answer(package, *earlier):
        after = (f"--after={each}" for each in earlier)
        status, found = gec_json(
            *command, package, *after, "--trust=trust.toml", "--allow-simulated", cwd=week
        )
        return status, found.get(key)

    whole = answer("whole")
    assert (whole[0], bool(whole[1])) == (code, True)
    assert answer("wednesday", "monday", "tuesday") == whole
    assert answer("wednesday", "monday") == (1, None)


@pytest.mark.parametrize(
    ("command", "advised"),
    [
        (["audit", "query"], {"--after"}),
        (["audit", "objects"], {"--after"}),
        (["audit", "query", "--after=tuesday"], {"--after"}),
        (["audit", "prove", "--rule", RULE], {"--after"}),
        (["policy", "replay", "bundle.json", "--audit"], {"--after"}),
        (["policy", "build", examples.FOLDER, "--out=new.json", "--audit"], set()),
        (["verify", "audit"], {"--after", "--state"}),
    ],
)
def test_the_advice_for_a_continuation_names_only_the_commands_own_options(week, command, advised):
    reason = gec_json(*command, "wednesday", "--trust=trust.toml", "--allow-simulated", cwd=week)[1]["reason"]
    assert ("continues an earlier export" in reason, {*re.findall(r"--\w+", reason)}) == (True, advised)
