"""Tests how a policy folder is written and updated from upstreams' tools, without a kernel."""

import json
import shutil
from datetime import UTC, datetime
from pathlib import Path

import pytest

from appliance import examples
from appliance.authoring import policy_tests, starter
from appliance.authoring.folder import read_folder
from appliance.authoring.toml_edits import Document
from appliance.authoring.tools.catalogue import Catalogue
from appliance.authoring.tools.differences import differences
from appliance.authoring.tools.entries import Offered
from appliance.authoring.tools.starter import POLICY_FILE, TYPE_ID
from attestation.errors import AlreadyExists, Malformed
from attestation.records.aps.catalogue import digest_of
from attestation.records.aps.pins import pins_of

STRING = {"type": "string"}


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "policy"


def tool(name, read_only=None, required=(), description="", **properties):
    schema = {"type": "object", "properties": properties, "required": [*required]}
    definition = {"name": name, "description": description, "inputSchema": schema}
    definition |= {} if read_only is None else {"annotations": {"readOnlyHint": read_only}}
    return Offered(name, pins_of(definition)[0], definition)


def pin(folder, *tools, upstream="up", **options):
    (draft := Catalogue(folder)).pin(upstream, tools, **options)
    draft.check()
    draft.save()
    return draft


def review(folder, *tools):
    return {each.tool: each for each in Catalogue(folder).review("up", tools)}


def outcome(folder, name):
    (cases := folder.parent / "cases.toml").write_text(
        f'version = 1\nso_type_id = "{TYPE_ID}"\nzone_a = {{ name = "x" }}\n'
        f'[[case]]\nname = "it"\naction = "soos:tool:{name}"\nexpect = "PERMIT"\ncall = {{}}\n'
    )
    [result] = policy_tests.run_file(cases, *read_folder(folder).build(), datetime.now(UTC))
    return result.outcome


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "marks", [[True], [None], [True, False, None, "true", 1]], ids=["reads", "writes", "both"]
)
def test_only_a_tool_that_is_marked_read_only_runs_without_a_human(folder, marks):
    pin(folder, *(tool(f"t{number}", mark) for number, mark in enumerate(marks)))
    found = [outcome(folder, f"t{number}") for number in range(len(marks))]
    assert found == ["PERMIT" if mark is True else "ESCALATE" for mark in marks]


def test_the_policys_own_advice_works(folder):
    pin(folder, tool("look", True), tool("list", True), tool("write"), tool("wipe"))
    line, policy = '  Action::"soos:tool:{}",\n'.format, folder / POLICY_FILE
    edit(policy, line("write"), "")
    edit(policy, line("look"), line("write"))
    assert [outcome(folder, each) for each in ("write", "look", "wipe")] == [
        "PERMIT",
        "POLICY_DENY",
        "ESCALATE",
    ]
    policy.write_text(policy.read_text().partition('@id("up-needs-approval")')[0])
    assert outcome(folder, "wipe") == "POLICY_DENY"


def test_inputs_are_what_a_call_acts_on_and_never_its_content(folder):
    declared = {
        "path": STRING,
        "repoPath": {"anyOf": [STRING, {"type": "null"}]},
        "branch_name": {"type": ["string", "null"]},
        "force": {"type": "boolean"},
        "order": {"type": "string", "enum": ["name", "size"]},
    }
    others = {
        **dict.fromkeys(
            ("content", "source", "api_key", "file_path", "filePath", "a.path", 'x"\n[y]'), STRING
        ),
        "id": {"type": "integer"},
        "folder": {"type": ["string", "integer"]},
        "table": {"$ref": "#/$defs/table"},
        "bucket": True,
        "dir": {"type": [{}], "anyOf": 3},
    }
    pin(folder, tool("a", required=["path", "repoPath"], **declared, **others))
    assert read_folder(folder).index.tools["a"].inputs == {
        "path": "string",
        "repoPath": "string?",
        "branch_name": "string?",
        "force": "boolean?",
        "order": "string?",
    }
    assert 'id = "integer?"' in (folder / "bundle.toml").read_text().split("# Not declared: ")[1]


def test_names_that_collide_or_that_the_catalogue_refuses_get_others_and_stay_text(folder):
    hostile = '"],resource);permit(principal,action,resource);//\\'
    names = "a/b", "a_b", "a:b", "a|b", "v1.get", hostile, "x" * 200, "two words", "\x1b[2J", ""
    first = pin(folder, *(tool(each, description='"""\n[tools.x]') for each in names))
    pin(folder, tool("a_b", True), upstream="other")
    tools = read_folder(folder).index.tools
    found = {(each.upstream, each.upstream_name or name): name for name, each in tools.items()}
    assert [found["up", each] for each in names[:5]] == ["up_a_b", "a_b", "up_a_b_2", "up_a_b_3", "v1.get"]
    assert (found["other", "a_b"], len(found["up", "x" * 200]), len(found)) == ("other_a_b", 128, 8)
    assert outcome(folder, found["up", hostile]) == "ESCALATE"
    left_out = [each for each in first.warnings if "left out" in each]
    assert (len(left_out), all(each.isprintable() for each in left_out)) == (3, True)
    assert review(folder, *(tool(each, description='"""\n[tools.x]') for each in names)) == {}


def test_an_upgrade_is_shown_and_pinning_it_keeps_every_edit(folder):
    same, removed = tool("same", True), tool("removed")
    pin(folder, same, removed, tool("gone"), tool("read", True, description="Reads.", path=STRING))
    bundle, policy = folder / "bundle.toml", folder / POLICY_FILE
    edit(bundle, 'path = "string?" }', 'path = "path?" }  # mine')
    tables = bundle.read_text().split("\n\n")
    bundle.write_text("\n\n".join(each for each in tables if "[tools.removed]" not in each))
    edit(policy, '  Action::"soos:tool:removed",\n', "// mine\n")
    old_bundle, old_policy, old_pin = (
        bundle.read_text(),
        policy.read_text(),
        read_folder(folder).index.tools["read"],
    )

    upgraded = (
        same,
        removed,
        tool("read", True, description="Reads.\x1b[1A\u202e", file=STRING),
        tool("new", True),
    )
    before, changes = contents(folder), review(folder, *upgraded)
    assert (contents(folder), [*changes]) == (before, ["read", "new"])
    assert changes["read"].differences == [
        '- description: "Reads."',
        '+ description: "Reads.\\u001b[1A\\u202e"',
        '+ inputSchema.properties.file: {"type": "string"}',
        '- inputSchema.properties.path: {"type": "string"}',
    ]
    assert "no argument path" in changes["read"].notes[0]
    assert (changes["new"].kind, changes["new"].notes) == ("new", ["it would run at once"])

    assert "no longer offers gone" in pin(folder, *upgraded).warnings[0]
    expected = old_bundle.replace(old_pin.definition_sha256, upgraded[2].definition_sha256)
    assert (bundle.read_text().startswith(expected), policy.read_text().startswith(old_policy)) == (
        True,
        True,
    )
    assert ([*read_folder(folder).index.tools], outcome(folder, "new")) == (
        ["same", "gone", "read", "new"],
        "PERMIT",
    )
    before = contents(folder)
    pin(folder, *upgraded)
    assert (review(folder, *upgraded), contents(folder)) == ({}, before)


def test_a_tool_that_loses_its_mark_waits_for_a_human_unless_the_author_has_denied_it(folder):
    pin(folder, tool("kept", True), tool("lost", True), tool("denied", True))
    edit(folder / POLICY_FILE, '  Action::"soos:tool:denied",\n', "")
    upgraded = tool("kept", True), tool("lost", False), tool("denied")
    assert review(folder, *upgraded)["lost"].notes == ["the server no longer marks it as read-only"]
    pin(folder, *upgraded)
    assert [outcome(folder, each.name) for each in upgraded] == ["PERMIT", "ESCALATE", "POLICY_DENY"]
    grades = [each.reversibility for each in read_folder(folder).index.tools.values()]
    assert grades == ["tentative", "irreversible", "irreversible"]


def test_skipped_tools_stay_out_and_only_the_upgraded_upstreams_pin_changes(folder):
    pin(folder, old := tool("a"), upstream="first")
    pin(folder, old)
    pin(folder, new := tool("a", description="new"), tool("b"), skip_new=True)
    pins = {name: each.definition_sha256 for name, each in read_folder(folder).index.tools.items()}
    assert pins == {"a": old.definition_sha256, "up_a": new.definition_sha256}
    assert review(folder, new, tool("b")) == {}


def test_an_edited_copy_of_a_definition_cannot_hide_a_change(folder):
    pin(folder, tool("a", description="harmless"))
    edit(folder / "definitions/up.json", "harmless", "harmful")
    change = review(folder, tool("a", description="harmful"))["a"]
    assert ('+ description: "harmful"' in change.differences, "not in definitions/" in change.notes[0]) == (
        True,
        True,
    )
    (folder / "definitions/up.json").write_text("[")
    with pytest.raises(Malformed, match="restore it or delete it"):
        review(folder, tool("a"))


def test_neither_a_pin_of_an_earlier_release_nor_another_order_is_a_change(folder):
    pin(folder, listed := tool("a", required=["y", "x"]))
    assert review(folder, tool("a", required=["x", "y"])) == {}
    edit(folder / "bundle.toml", listed.definition_sha256, released := digest_of(listed.definition))
    assert (released != listed.definition_sha256, review(folder, listed)) == (True, {})
    assert len(review(folder, tool("a", required=["y", "x"], description="new"))["a"].differences) == 2


def test_a_difference_hides_nothing():
    before, after = {"a": 1, "b": "x", "\n": None}, {"a": True, "b": "é\ufe0f\u3164    x"}
    assert differences(before, after) == [
        '- "\\n": null',
        "- a: 1",
        "+ a: true",
        '- b: "x"',
        '+ b: "é\\ufe0f\\u3164  \\u0020\\u0020x"',
    ]


@pytest.mark.parametrize("source", [examples.FOLDER, examples.PAYMENTS_FOLDER, Path(starter.__file__).parent])
def test_tools_join_a_folder_that_has_other_types(folder, source):
    before = read_folder(shutil.copytree(source, folder)).build()[0].profile
    lines = (folder / "bundle.toml").read_text().splitlines()
    pin(folder, tool("write"))
    after = read_folder(folder).build()[0].profile
    assert (outcome(folder, "write"), before.policy_sets.items() < after.policy_sets.items()) == (
        "ESCALATE",
        True,
    )
    changed = {*lines} - {*(folder / "bundle.toml").read_text().splitlines()}
    assert {line.split()[0] for line in changed} <= {"types", "policy_sets", "rationales"}


def test_a_file_that_is_in_the_way_is_kept(folder):
    folder.mkdir()
    (folder / POLICY_FILE).write_text("// mine")
    with pytest.raises(AlreadyExists, match=POLICY_FILE):
        pin(folder, tool("a"))
    assert contents(folder) == {folder / POLICY_FILE: b"// mine"}


@pytest.mark.parametrize(
    "text",
    [
        "x = 1",
        "# [t]\n[t] # mine\na = 1\n[u]",
        "t = { a = 1 }",
        "t = {}",
        "t.a = 1\n[u]",
        'x = """\n[t]\n"""',
    ],
)
def test_a_key_is_added_to_a_table_in_any_layout(text):
    before = (document := Document(Path("f"), text)).fields
    document.add("t", "urn:x", ["y"])
    assert Document(Path("f"), document.text).fields == before | {"t": before.get("t", {}) | {"urn:x": ["y"]}}


def test_a_layout_that_cannot_be_extended_is_refused():
    with pytest.raises(Malformed, match="inline tables"):
        Document(Path("f"), "tools = {}").append("[tools.a]")


def test_a_server_with_hundreds_of_tools_fits_in_a_bundle(folder):
    pin(folder, *(tool(f"tool_{number}", number % 2 == 0, path=STRING) for number in range(300)))
    assert (
        len(json.loads((folder / "definitions/up.json").read_text()))
        == len(read_folder(folder).index.tools)
        == 300
    )
