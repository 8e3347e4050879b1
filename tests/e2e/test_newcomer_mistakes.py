"""The mistakes that a newcomer makes get an error that says what to do, and the documented fixes work."""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import get_type_hints

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from typer.main import get_command

from appliance import examples
from appliance.cli import make_app
from appliance.client import aps
from appliance.client.passports import Passports
from attestation.encoding import keys
from attestation.errors import Escalated, FailedPrecondition, NotFound
from tests.support.commands import offline, spawned
from tests.support.manual import DOCS
from tests.support.rig import CHECK, grant, reasoning
from tests.support.tools import DAY, Agent

pytestmark = pytest.mark.in_memory
TERMS = "--scope", "shop:*", "--reversibility", "compensable", "--lifetime", "1h"


@pytest.fixture
def pem(tmp_path):
    """Writes a private key to a file, and returns the path."""

    def write(key):
        path = tmp_path / f"{key.public_key().public_bytes_raw().hex()}.pem"
        path.write_text(keys.private_pem(key))
        return path

    return write


@pytest.fixture
def run(own_tools, pem, tmp_path, monkeypatch):
    """Runs a command against the in-memory kernel, with a key or as the party of that name."""
    rig = own_tools.rig
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("attestation.verify.load_trust", lambda _: rig.trust)
    monkeypatch.setattr("appliance.client.Client", lambda _, __, key, **___: nullcontext(rig.client(key)))

    def command(key, group, name, *words):
        path = pem(rig.key(key) if isinstance(key, str) else key)
        return offline(group, name, rig.grpc, *words, "--trust", "unused", "--key", path)

    return command


def test_a_root_of_authority_delegates_after_it_rotates_its_key(own_tools, run, pem, tmp_path):
    agent, new = Agent(own_tools), Ed25519PrivateKey.generate()
    own_tools.rig.operator.passports.register(agent.passport)
    assert run(new, "aps", "rotate", "--old-key", pem(own_tools.root_key), "--emergency")[0] == 0
    target = "--object", own_tools.rig.booking().so_id, "--to", agent.did, "--out", "root.json"
    signing, issuer = ("--signing-key", pem(new)), ("--issuer", own_tools.root)
    for key, options in (new, issuer), ("principal", issuer), ("principal", signing):
        code, text = run(key, "aps", "delegate", *target, *TERMS, *options)
        assert (code, "--signing-key, its DID as --issuer" in text) == (1, True), text
    assert run("principal", "aps", "delegate", *target, *TERMS, *signing, *issuer)[0] == 0
    agent.delegation = (tmp_path / "root.json").read_text()
    assert json.loads(agent.delegation)["issuer"] == own_tools.root
    assert not agent.call().is_error


def test_an_emergency_rotation_says_that_a_party_with_the_same_key_is_not_revoked(own_tools, run, pem):
    rig = own_tools.rig
    agent = own_tools.hire(Agent(own_tools, rig.key("agent")))
    code, text = run(
        Ed25519PrivateKey.generate(), "aps", "rotate", "--old-key", pem(agent.key), "--emergency"
    )
    assert (code, "gec party revoke" in text) == (0, True)
    assert "gec party revoke" in offline("aps", "rotate", "--help")[1]
    assert rig.agent.list_types()
    rig.operator.revoke_party("agent", "The key is stolen")
    assert [each.revoked for each in rig.auditor.passports.delegations(agent.target.so_id)] == [True]


def test_the_did_of_a_later_key_is_explained_wherever_it_is_printed_or_used(own_tools, run, pem):
    agent, new = own_tools.hire(), Ed25519PrivateKey.generate()
    assert run(new, "aps", "rotate", "--old-key", pem(agent.key), "--overlap", "1h")[0] == 0
    details = "--name", "tester", "--owner", "tests", "--out", "passport.json"
    assert "do not use the DID below" in offline("aps", "passport", "--key", pem(new), *details)[1]
    assert agent.did in run(new, "aps", "register", "--passport", "passport.json")[1]
    root = "--object", agent.target.so_id, "--signing-key", pem(own_tools.root_key), "--out", "root.json"
    delegate, wrong = ("principal", "aps", "delegate", *root, *TERMS), aps.did_of(new.public_key())
    code, text = run(*delegate, "--to", wrong)
    assert (code, "DID of the agent's first key" in text, agent.did in text) == (1, True, False)
    assert "delegate to that DID" in run(*delegate, "--to", wrong, "--passport", "passport.json")[1]
    assert run(*delegate, "--to", agent.did, "--passport", "passport.json")[0] == 0


def test_a_rotation_with_the_keys_swapped_names_the_options(own_tools, run, pem):
    new = pem(Ed25519PrivateKey.generate())
    code, text = run(own_tools.root_key, "aps", "rotate", "--old-key", new, "--emergency")
    assert (code, "(--old-key)" in text) == (1, True)
    assert "--key PEM The new private key. Create one with `openssl" in offline("aps", "rotate", "--help")[1]
    assert "--key PEM Your private key" in offline("aps", "delegate", "--help")[1]


def test_a_mandate_for_an_id_instead_of_an_object_is_a_type_error(rig):
    target, terms = rig.booking(), grant(lifetime=DAY)
    for issue in rig.mandate, lambda each: rig.principal.mandates.issue(each, terms):
        with pytest.raises(TypeError, match=r"not str.*get_object\(so_id\)"):
            issue(target.so_id)
        assert issue(target)


def test_the_call_id_of_an_escalation_can_be_passed_as_it_is_typed(own_tools):
    assert get_type_hints(Passports.call)["call_id"] == get_type_hints(Escalated)["call_id"]
    agent = own_tools.hire()
    assert agent.passports.call(agent.held().call_id).state == "HELD"
    with pytest.raises(NotFound, match=r"Session\.wait"):
        agent.passports.call(None)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(examples.FOLDER, tmp_path / "policy")


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ('action = "book_transfer"\ncall = {}', 'write action = "soos:tool:book_transfer"'),
        ('action = "book_transfer"', 'write action = "soos:tool:book_transfer" and add `call`'),
        ('action = "soos:tool:book_transfer"', "needs `call`"),
        ('action = "soos:tool:book_transfer"\ncall = {}\nhuman = "principal"', "only agents call tools"),
        ('action = "soos:tool:pay"\ncall = {}', "under [tools] in bundle.toml"),
        ('action = "soos:zone_b:read"', "needs `attachment`"),
        ('action = "read"\nattachment = { attachment_type = "a", size = 1 }', "soos:zone_b:read"),
    ],
)
def test_a_policy_test_case_with_the_wrong_action_says_what_to_write(folder, case, words):
    (folder / "cases.toml").write_text(f'version = 1\n[[case]]\nname = "it"\nexpect = "PERMIT"\n{case}\n')
    code, text = offline("policy", "test", folder)
    assert (code, words in text) == (2, True), text


def test_an_unknown_upstream_says_where_to_define_it_and_to_restart(run):
    code, text = run("operator", "mcp", "tools", "time")
    assert (code, "gateway.toml" in text, "restart" in text) == (1, True, True)
    assert all(name in offline("dev", "--help")[1] for name in ("gateway.toml", "ready.json"))


def test_a_bundles_source_and_its_built_file_are_not_confused(run, folder, pem):
    for source in folder, folder / "bundle.toml":
        signing = offline("policy", "sign", source, "--key", pem(Ed25519PrivateKey.generate()))
        for code, text in run("operator", "policy", "load", source), signing:
            assert (code, f"`gec policy build {folder} --out" in text) == (2, True), text
    for wrong in folder.parent, folder / "bundle.toml":
        code, text = offline("policy", "test", wrong)
        assert (code, "docs/policy.md" in text) == (2, True), text


def test_a_missing_rationale_or_policy_set_names_its_table(rig, folder):
    index = folder / "bundle.toml"
    index.write_text(index.read_text().replace("costly-transfer", "other"))
    assert "under [rationales] in bundle.toml" in offline("policy", "check", folder)[1]
    with pytest.raises(FailedPrecondition, match=r"under \[policy_sets\]"):
        rig.variant(cedar_policy_set_uri="urn:test:other")


def test_the_wrong_way_to_refuse_a_request_names_the_right_ones(own_tools, run):
    with pytest.raises(Escalated) as held:
        own_tools.rig.engage()[2].transition(CHECK, reasoning(), hem_urgency="REQUIRED")
    assert run("principal", "escalation", "reject", held.value.hem_id)[0] == 0
    call = (agent := own_tools.hire()).held()
    code, text = run("principal", "escalation", "redirect", call.hem_id, "--to", "CANCELLED")
    assert (code, "use reject or terminate" in text) == (1, True)
    assert run("principal", "escalation", "reject", call.hem_id)[0] == 0
    assert agent.passports.call(call.call_id).state == "REFUSED"


def test_a_refused_export_lists_every_role_that_may_export(run):
    code, text = run("principal", "audit", "export", "--out", "audit")
    assert (code, "AUDITOR or REGULATOR or OPERATOR" in text) == (1, True), text


def test_no_help_shows_a_python_type_as_a_placeholder():
    def placeholders(command):
        context = command.make_context("gec", [], resilient_parsing=True)
        yield from (record[0] for each in command.params if (record := each.get_help_record(context)))
        for below in getattr(command, "commands", {}).values():
            yield from placeholders(below)

    shown = {*placeholders(get_command(make_app()))}
    assert [each for each in shown if "<" in each] == []
    assert {"--scope SCOPE", "--depth N", "--signing entry|batch", "--key PEM", "HOST:PORT"} <= shown


def blocks(page, language):
    return re.findall(f"^```{language}\n(.*?)^```", (DOCS / page).read_text(), re.S | re.M)


@pytest.fixture(scope="module")
def beside_gec_dev(dev_folder, tmp_path_factory):
    """Runs a program in a folder where `gec dev` is serving, and returns its output."""
    path = tmp_path_factory.mktemp("newcomer")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}

    def execute(*program):
        done = subprocess.run(program, cwd=path, env=environment, capture_output=True, text=True, timeout=90)
        assert done.returncode == 0, done.stderr
        return done.stdout

    with spawned(dev_folder(path / "build/dev")):
        yield path, execute


def test_the_documented_key_rotation_runs(beside_gec_dev):
    text = (
        blocks("api.md", "python")[0] + blocks("tools.md", "python")[0] + blocks("passports.md", "python")[-1]
    )
    _, execute = beside_gec_dev
    assert execute(sys.executable, "-c", text).split() == re.findall(r"print\(.*\)  # (\w+)", text)
