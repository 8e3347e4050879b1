"""Tests that the help and the manual state the defaults and limits that the kernel applies."""

from appliance.gateway.credentials import MAX_LENGTH, MIN_LENGTH
from tests.support.commands import offline
from tests.support.manual import DOCS


def help_of(*command):
    return " ".join(offline(*command, "--help")[1].replace("\u2502", " ").split())


def test_the_help_says_that_an_instruction_allows_delegation_by_default():
    assert "By default, delegation is allowed" in help_of("instruction", "give")


def test_the_length_of_a_client_secret_is_stated():
    assert f"at least {MIN_LENGTH} characters" in help_of("sign-in", "enable")
    assert f"{MIN_LENGTH} to {MAX_LENGTH:,} printable" in (DOCS / "sign-in.md").read_text()
