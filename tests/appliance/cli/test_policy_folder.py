"""Tests the edits that a newcomer makes to the starter folder."""

import re

import pytest

from appliance.authoring import starter
from appliance.authoring.folder import read_folder
from tests.support.commands import offline


@pytest.fixture
def index(tmp_path):
    starter.write(tmp_path)
    return tmp_path / "bundle.toml"


def test_the_starters_optional_keys_work_once_they_are_uncommented(index):
    index.write_text(re.sub(r"^# (?=[\w.-]+ = )", "", index.read_text(), flags=re.M))
    profile = read_folder(index.parent).build()[0].profile
    assert all((profile.groups, profile.approvals, profile.counters, profile.pause, profile.time_zone))
    assert offline("policy", "test", index.parent)[0] == 0


@pytest.mark.parametrize("table", ["rationales", "policy_sets"])
@pytest.mark.parametrize(
    "line",
    [
        'time_zone = "Europe/Berlin"',
        'groups = ["buyers"]',
        'prohibitions = ["law.cedar"]',
        'pause = { denials = 1, window = "PT1M" }',
    ],
)
def test_a_top_level_key_below_a_table_is_rejected(index, table, line):
    index.write_text(index.read_text().replace(f"[{table}]", f"[{table}]\n{line}"))
    code, text = offline("policy", "check", index.parent)
    assert (code, f"`{line.split()[0]}` is in the table [{table}]" in text) == (2, True), text


def test_a_rationale_may_share_the_name_of_a_top_level_key(index):
    index.write_text(
        index.read_text().replace("[rationales]", '[rationales]\ntime_zone = "It is night there."')
    )
    assert offline("policy", "check", index.parent)[0] == 0


def test_a_case_that_no_permit_covers_says_so(index):
    policy = index.with_name("policy.cedar")
    policy.write_text(policy.read_text().replace("permit (principal,", "permit (principal is Human,"))
    text = offline("policy", "test", index.parent)[1]
    assert "alone: POLICY_DENY because no permit applies, expected PERMIT" in text
    assert "denied: POLICY_DENY by positive-amounts" in text
