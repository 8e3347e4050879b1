"""The payments example states its rule briefly and for any staff, and its own cases pass."""

import re
from datetime import UTC, datetime

from appliance import examples
from appliance.authoring import policy_tests
from appliance.authoring.folder import INDEX, read_folder

SOURCE = read_folder(examples.PAYMENTS_FOLDER)
CEDAR = "".join(path.read_text() for path in examples.PAYMENTS_FOLDER.glob("*.cedar"))
BUNDLE = (examples.PAYMENTS_FOLDER / INDEX).read_text()


def test_the_payments_rule_takes_under_40_lines_with_its_comments_and_blank_lines():
    assert "forbid" in CEDAR
    assert len((CEDAR + BUNDLE).splitlines()) < 40


def test_the_payments_rule_names_no_party():
    # A policy can name a party as an entity, or compare the principal's id with a string.
    assert set(re.findall(r'(\w+)::"', CEDAR)) <= {"Action", "Group"}
    assert "human_principal_id" not in CEDAR
    assert not re.search(r'treasurer-|"(sub-)?agent"|"principal"|"operator"', CEDAR + BUNDLE)
    assert [each.group for each in SOURCE.index.approvals.values()] == ["treasury"]


def test_the_payments_cases_pass_and_exercise_each_policy():
    policy, declarations = SOURCE.build()
    [cases] = SOURCE.index.tests
    results = policy_tests.run_file(cases, policy, declarations, datetime.now(UTC))
    assert [each.name for each in results if not each.passed] == []
    assert {name for each in results for name in each.policies} == set(re.findall(r'@id\("(.*?)"\)', CEDAR))
