"""Each guide's commands and programs run, in their order and in one shell."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from appliance.dev.processes import child
from tests.support.commands import gec, spawned
from tests.support.manual import DOCS, first_example
from tests.support.ports import free_port


def follow(guide, folder, path=f"{Path(sys.executable).parent}:$PATH"):
    text = (DOCS / f"guides/{guide}.md").read_text()
    script = f'set -e; export PATH="{path}"\n'
    script += "trap 'kill $(jobs -p) || true; wait' EXIT\n"
    for language, block in re.findall(r"^```(sh|python)\n(.*?)^```", text, re.S | re.M):
        script += block if language == "sh" else f"python - <<'PROGRAM'\n{block}PROGRAM\n"
    for port in "7443", "8443", "7080":
        script = script.replace(f"127.0.0.1:{port}", f"127.0.0.1:{free_port()}")
    with child(
        ["timeout", "150", "bash", "-c", script], folder, when_orphaned="TERM", stderr=subprocess.STDOUT
    ) as shell:
        output = shell.communicate()[0]
    assert shell.returncode == 0, output
    promised = re.findall(r"print\(.*\)  # (\w+)", text)
    assert [line for line in output.splitlines() if line in promised] == promised
    return output


@pytest.fixture(scope="module")
def beside_an_appliance(dev_folder, tmp_path_factory):
    with spawned(dev_folder((folder := tmp_path_factory.mktemp("guides")) / "build/dev")):
        yield folder


@pytest.mark.parametrize(
    ("guide", "words"),
    [("agent", "AGENT_URGENCY"), ("provider", "The ACD Record verifies")],
)
def test_a_guide_runs_against_gec_dev(beside_an_appliance, guide, words):
    assert re.search(words, follow(guide, beside_an_appliance))


def test_the_auditors_guide_answers_each_of_its_questions(beside_an_appliance, demo, forked_gec):
    (beside_an_appliance / "build/demo").symlink_to(demo.folder)
    beats = (
        "consistent_with +1",
        r"continued_from +[1-9]",
        r"payment-agent +soos:object:create +PAY-0001 +EUR 250.00",
        r"Listed 1 decision\.",
        "daily-limit",
        r"PAY-0005 [^\n]*SENT",
        "No permitted action matches",
        "Newly denied, policy daily-limit: 2",
    )
    output = follow("auditor", beside_an_appliance, forked_gec.path)
    assert re.search(".*".join(beats), output, re.S), output
    assert re.search("PAY-0002 +EUR 49,600.00 +permit +treasurer-1, treasurer-2", output)
    assert "PAY-0002" in (beside_an_appliance / "payment-agent.html").read_text()


def test_the_payments_guide_leads_from_the_starter_folder_to_a_payment_that_two_people_approve(
    beside_an_appliance, forked_gec
):
    beats = (
        "All 4 cases pass",
        "groups +treasury",
        "EUR 48,000.00",
        "as the agent wrote them.*Routine 50 EUR refund",
        "needs 1 more",
        "\nSENT\n",
        "The agent is paused",
        "The pause has ended",
    )
    output = follow("payments", beside_an_appliance, forked_gec.path)
    assert re.search(".*".join(beats), output, re.S), output


def test_the_deployers_guide_leads_from_nothing_to_a_kernel_that_serves():
    with tempfile.TemporaryDirectory() as folder:
        assert "The authorities are set." in follow("deployer", folder)


def test_a_governed_transition_takes_under_15_lines():
    assert len(first_example("guides/agent.md", "python").splitlines()) < 15


def test_the_readme_shows_what_the_demo_prints(demo):
    shown = [line for line in first_example("../README.md", "text").splitlines() if line and "…" not in line]
    assert len(shown) > 8
    assert [line for line in shown if line not in demo.story.splitlines()] == []


def test_help_loads_no_heavy_library_and_the_shell_completes():
    done = gec("--help", cold=True, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    loaded = set(re.findall(r"\| +(\w+)$", done.stderr, re.M))
    assert "typer" in loaded
    assert not loaded & {
        "cryptography",
        "cedarpy",
        "grpc",
        "httpx",
        "jwt",
        "mcp",
        "pkcs11",
        "sigstore",
        "tpm2_pytss",
    }
    asked = {"_GEC_COMPLETE": "complete_bash", "COMP_WORDS": "gec verify a", "COMP_CWORD": "2"}
    assert sorted(gec(cold=True, env=os.environ | asked).stdout.split()) == ["acd", "aps", "audit"]
