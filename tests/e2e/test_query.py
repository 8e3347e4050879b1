"""`gec audit query` and `gec audit objects`, on the demo's package and on partial exports."""

import codecs
import csv
import json
import os
import shutil
import subprocess
from collections import Counter
from datetime import date, timedelta

import pytest

from appliance.dev.processes import GEC
from attestation.encoding.files import read_public_key
from attestation.encoding.keys import fingerprint
from tests.support.commands import gec, gec_json
from tests.support.manual import DOCS
from tests.support.rig import CHECK

SEND = "payment:send"


@pytest.fixture(scope="module")
def package(demo):
    return demo.folder / "audit", "--trust", demo.trust, "--allow-simulated"


@pytest.fixture(scope="module")
def answer(package):
    def run(*words):
        code, found = gec_json("audit", "query", *package, *words)
        assert (code, found["count"]) == (0, len(found["rows"]))
        return found

    return run


@pytest.fixture(scope="module")
def everything(answer):
    return answer()["rows"]


def test_one_command_says_who_approved_a_payment(package):
    done = gec("audit", "query", *package, "--object", "PAY-0002", "--action", SEND, "--outcome", "permit")
    heading, line = done.stdout.splitlines()
    assert line[heading.index("APPROVERS") :].startswith("treasurer-1, treasurer-2")
    assert all(words in line for words in ("payment-agent", "PAY-0002", "EUR 49,600.00", "DRAFT -> SENT"))
    assert "verifies, on SIMULATED hardware" in done.stderr
    assert "warning" not in done.stderr


def test_one_command_says_what_an_agent_did_on_a_day(answer, everything):
    own = [each for each in everything if each["agent"] == "payment-agent"]
    day = own[0]["time"][:10]
    found = answer("--agent", "payment-agent", "--since", day, "--until", day)["rows"]
    assert found == [each for each in own if each["time"].startswith(day)]
    assert answer("--until", date.fromisoformat(everything[0]["time"][:10]) - timedelta(1))["rows"] == []


def test_an_agent_is_the_same_under_its_name_and_its_did(answer, everything):
    own = [each for each in everything if each["agent"] == "payment-agent"]
    [did] = {each["agent_id"] for each in own} - {"payment-agent"}
    assert answer("--agent", did)["rows"] == own


@pytest.mark.parametrize(
    "words", [("--action", SEND), ("--action", "send_payment"), ("--tool", "send_payment")], ids=str
)
def test_a_payment_that_a_tool_sends_is_listed_once(answer, words):
    rows = answer(*words, "--outcome", "permit")["rows"]
    assert [each["reference"] for each in rows] == ["PAY-0001", "PAY-0002", "PAY-0005"]


@pytest.mark.parametrize(
    ("words", "references"),
    [
        (("--policy", "daily-limit"), ["PAY-0004"]),
        (("--deny-code", "policy_deny", "--principal", "principal"), ["PAY-0003", "PAY-0004", "PAY-0005"]),
        (("--field", "country=KP", "--outcome", "deny"), ["PAY-0003"]),
        (("--field", "payee=someone-else"), ["PAY-0005"]),
        (("--field", "amount=EUR 250.00", "--action", SEND), ["PAY-0001", "PAY-0004"]),
        (("--approver", "treasurer-2"), ["PAY-0002"]),
    ],
    ids=str,
)
def test_each_filter_selects_its_rows(answer, words, references):
    assert [each["reference"] for each in answer(*words)["rows"]] == references


def test_rested_on_takes_the_fingerprint_of_the_kernels_key(demo, answer, everything):
    assert (
        answer("--rested-on", fingerprint(read_public_key(demo.folder / "kernel.pub.pem")))["rows"]
        == everything
    )


def test_a_value_that_names_nothing_is_not_a_clean_answer(package):
    mistakes = "--agent=payment-agnt", "--policy=daily-limt", "--deny-code=POLICY_DNY", "--field=contry=KP"
    done = gec("audit", "query", *package, *mistakes, "--field=payee=nobody", "--since=2999-01-01")
    assert (done.returncode, done.stdout) == (0, "")
    for meant in "payment-agent", "daily-limit", "POLICY_DENY", "country":
        assert f'Did you mean "{meant}"?' in done.stderr
    assert 'has payee equal to "nobody"' in done.stderr
    assert "shows nothing after its export" in done.stderr
    done = gec("audit", "query", *package, "--agent=sub-agent", "--policy=daily-limit")
    assert (done.stdout, "Listed 0 decisions" in done.stderr, "warning" in done.stderr) == ("", True, False)


def test_the_table_shows_a_calls_inputs(package, everything):
    call = next(each for each in everything if each["kind"] == "tool_call" and each["arguments"])
    lines = gec("audit", "query", *package).stdout.splitlines()
    [line] = (each for each in lines if each.startswith(f"{call['log_index']} "))
    assert all(f"{name}={json.dumps(value)}" in line for name, value in call["arguments"].items())


def test_each_of_the_demos_objects_has_its_own_reference(package):
    references = [each["reference"] for each in gec_json("audit", "objects", *package)[1]["objects"]]
    assert ("BK-0005" in references, len({*references})) == (True, len(references))


def test_csv_and_json_lines_have_the_same_rows_and_a_file_is_never_replaced(package, everything, tmp_path):
    lines = gec("audit", "query", *package, "--format", "jsonl").stdout.splitlines()
    assert list(map(json.loads, lines)) == everything
    words = "audit", "query", *package, "--format", "csv", "--out", (out := tmp_path / "rows.csv")
    assert gec_json(*words)[1]["count"] == len(everything)
    written = out.read_bytes()
    assert written.startswith(codecs.BOM_UTF8)
    rows = list(csv.DictReader(written.decode("utf-8-sig").splitlines()))
    assert [(int(each["log_index"]), each["approvers"]) for each in rows] == [
        (each["log_index"], "; ".join(each["approvers"])) for each in everything
    ]
    assert (gec(*words).returncode, out.read_bytes()) == (2, written)


@pytest.mark.parametrize("command", ["query", "objects"])
def test_a_package_whose_end_is_altered_gives_no_row_and_no_file(package, tmp_path, command):
    events = shutil.copytree(package[0], tmp_path / "audit") / "events.jsonl"
    events.write_bytes(b"".join(events.read_bytes().splitlines(keepends=True)[:-1]))
    for more in ("--format", "csv"), ("--out", tmp_path / "rows"):
        done = gec("audit", command, events.parent, *package[1:], *more)
        assert (done.returncode, done.stdout, (tmp_path / "rows").exists()) == (1, "", False)


@pytest.mark.parametrize(
    "words",
    [
        ("--since", "Tuesday"),
        ("--since", "2026-02-30"),
        ("--since", "2026-05-02", "--until", "2026-05-01"),
        ("--field", "amount"),
        ("--format", "csv"),
        ("--out", "missing/rows.csv"),
        ("--checkpoint", "missing"),
    ],
    ids=str,
)
def test_wrong_usage_is_not_a_refusal(package, words, tmp_path):
    assert gec_json("audit", "query", *package, *words, cwd=tmp_path)[0] == 2


def test_a_closed_pipe_ends_the_command_quietly(package):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "wb") as pipe:
        words = [*GEC, "audit", "query", *map(str, package)]
        done = subprocess.run(words, stdout=pipe, stderr=subprocess.PIPE, text=True, timeout=90)
    assert (done.returncode, len(done.stderr.splitlines())) == (0, 1), done.stderr


def test_the_objects_of_a_package_have_their_references_and_last_states(package):
    objects = gec_json("audit", "objects", *package)[1]["objects"]
    payments = [each for each in objects if (each["reference"] or "").startswith("PAY-")]
    assert Counter(each["state"] for each in payments) == {"SENT": 3, "DRAFT": 2}
    assert len(gec("audit", "objects", *package).stdout.splitlines()) == len(objects) + 1


def test_a_partial_export_says_so_and_states_no_state_that_it_does_not_show(rig, tmp_path):
    target = rig.booking()
    *_, session = rig.engage(target)
    session.transition(CHECK)
    states = []
    for name, part in ("so_id", target.so_id), ("session_id", session.session_id):
        rig.auditor.export_audit(tmp_path / name, **{name: part})
        words = tmp_path / name, "--trust", rig.folder.trust, "--allow-simulated"
        done = gec("audit", "query", *words)
        assert (CHECK in done.stdout, "This is a partial export" in done.stderr) == (True, True)
        states += [each["state"] for each in gec_json("audit", "objects", *words)[1]["objects"]]
    assert states == ["FEASIBILITY_CHECK", None]


def test_each_key_of_a_row_is_documented(everything):
    page = (DOCS / "query.md").read_text()
    assert [name for name in everything[0] if f"`{name}`" not in page] == []
