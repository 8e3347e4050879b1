"""Tests the commands that call a kernel, from registering a party to erasing an object."""

import json
import os
import stat
from functools import partial

import pytest

from appliance import examples
from tests.support import forks
from tests.support.commands import gec, gec_json
from tests.support.rig import CANCEL, CHECK, LATER_PHASES, RESUME, REVISE, SUSPEND

ZONE_A = json.dumps(examples.SAMPLE_BOOKING)


@pytest.fixture
def run(own_rig, tmp_path):
    def command(party, group, name, *arguments, code=0):
        options = (
            "--trust",
            own_rig.folder.trust,
            "--key",
            own_rig.folder.keys / f"{party}.pem",
            "--allow-simulated",
        )
        found, report = gec_json(group, name, own_rig.grpc, *arguments, *options, cwd=tmp_path)
        assert found == code, report
        return report

    return command


def test_an_object_goes_from_its_type_to_its_erasure(run, own_rig, tmp_path):
    operator, principal, officer, agent = (
        partial(run, each) for each in ("operator", "principal", "publisher-3", "agent")
    )
    declaration = json.loads(examples.BOOKING_TYPE) | {"so_type_id": "test/quick/1.0", "lifecycle": {}}
    (tmp_path / "type.json").write_text(json.dumps(declaration))
    quick = operator("type", "register", "type.json")["so_type_id"]
    assert [each["so_type_id"] for each in agent("type", "list")["types"]] == [
        examples.BOOKING_TYPE_ID,
        quick,
    ]
    public_key = own_rig.folder.keys / "publisher-3.pub.pem"
    operator("party", "register", "officer", "--public-key", public_key, "--role", "HUMAN_PRINCIPAL")
    operator(
        "party", "authorize", "officer", "--type", quick, "--authority", "LIFECYCLE", "--authority", "ERASURE"
    )

    so_id = principal("object", "create", quick, "--zone-a", ZONE_A, "--designee", "officer")["so_id"]
    terms = "--agent", "agent", "--action", SUSPEND, "--lifetime", "1h", "--zone-b-read", "--out", "root.jwt"
    principal("mandate", "issue", "--object", so_id, *terms)
    assert "exists" in principal("mandate", "issue", "--object", so_id, *terms, code=2)["reason"]
    mandate = "--mandate", "root.jwt"
    session = agent("session", "open", *mandate)["session_id"]

    (tmp_path / "scan").write_bytes(bytes(range(256)))
    kept, dropped = (
        principal("attachment", "add", so_id, "scan", "--type", "consent_record")["attachment_id"]
        for _ in range(2)
    )
    principal("attachment", "detach", so_id, dropped)
    assert [node["id"] for node in agent("object", "graph", so_id, "--label", "Attachment")["nodes"]] == [
        kept
    ]
    agent("attachment", "read", so_id, kept, *mandate, "--session", session, "--out", "copy")
    assert ((tmp_path / "copy").read_bytes(), stat.S_IMODE((tmp_path / "copy").stat().st_mode)) == (
        bytes(range(256)),
        0o600,
    )

    agent("session", "transition", session, SUSPEND, *mandate)
    assert principal("object", "administer", so_id, CANCEL)["new_phase"] == "OPERATIONALLY_COMPLETE"
    assert principal("object", "administer", so_id, RESUME, code=1)["deny_code"] == "INVALID_TRANSITION"
    assert agent("session", "close", session, *mandate)["session_block"]["record_count"] > 5
    for phase in LATER_PHASES:
        officer("object", "advance", so_id, phase)
    assert (
        principal("attachment", "read", so_id, kept, "--out", "none", code=1)["deny_code"]
        == "SO_PHASE_FORBIDS"
    )
    assert not (tmp_path / "none").exists()
    assert principal("object", "show", so_id)["current_phase"] == LATER_PHASES[2]
    assert "ERASURE_COMPLETED" in [
        each["event_type"] for each in run("auditor", "object", "stream", so_id)["entries"]
    ]


def test_agents_delegate_and_a_human_decides(run, own_rig, tmp_path):
    principal, agent, sub_agent = (partial(run, each) for each in ("principal", "agent", "sub-agent"))
    (tmp_path / "root.jwt").write_text(own_rig.mandate(own_rig.booking()) + "\r\n")
    root = principal("mandate", "bind", "root.jwt")["mandate_id"]
    outcome = "--target-state", "CONFIRMED", "--confidence", 0.9, "--rationale", "It is usually free"
    endorsed = principal("mandate", "endorse", root, *outcome)["endorsed_eod_id"]
    terms = (
        "--parent",
        "root.jwt",
        "--agent",
        "sub-agent",
        "--action",
        CHECK,
        "--action",
        REVISE,
        "--out",
        "child.jwt",
    )
    assert (
        agent("mandate", "issue", *terms, "--lifetime", "30d", code=1)["deny_code"] == "NARROWING_VIOLATION"
    )
    child_id = agent("mandate", "issue", *terms, "--max-delegation-depth", 0)["mandate_id"]
    deeper = "--parent", "child.jwt", "--agent", "agent", "--action", CHECK, "--out", "grandchild.jwt"
    assert "max_delegation_depth" in sub_agent("mandate", "issue", *deeper, code=1)["reason"]
    mandate = "--mandate", "child.jwt"
    session = sub_agent("session", "open", *mandate, "--endorsed-eod-id", endorsed)["session_id"]

    def ask(action, *more):
        return sub_agent(
            "session", "transition", session, action, *mandate, "--urgency", "REQUIRED", *more, code=1
        )["hem_id"]

    hem_id = ask(CHECK, "--goal", "Book \x1b[2J", "--explanation", "Unsure", "--confidence", 0.4)
    assert principal("escalation", "list")["escalations"][0]["intent"]["confidence_level"] == 0.4
    environment = os.environ | {
        "GEC_TRUST": str(own_rig.folder.trust),
        "GEC_KEY": str(own_rig.folder.keys / "principal.pem"),
    }
    shown = gec("escalation", "list", own_rig.grpc, "--allow-simulated", env=environment).stdout
    assert (hem_id in shown, "\x1b" in shown) == (True, False)
    so_id = principal("escalation", "list")["escalations"][0]["so_id"]
    lines = gec("object", "stream", own_rig.grpc, so_id, "--allow-simulated", env=environment).stdout
    assert [line.split()[3] for line in lines.splitlines() if "MANDATE_BOUND" in line] == [root, child_id]
    options = (
        f"--trust={own_rig.folder.trust}",
        f"--key={environment['GEC_KEY']}",
        "--allow-simulated",
        "--json",
    )
    with forks.child("escalation", "watch", own_rig.grpc, *options) as watcher:
        assert json.loads(watcher.stdout.readline())["hem_id"] == hem_id
    principal("escalation", "defer", hem_id, "--by", "15m")
    assert (
        sub_agent("session", "wait", session, hem_id, *mandate, "--timeout", "0s", code=1)["deny_code"]
        == "HEM_PENDING"
    )
    (tmp_path / "only.cedar").write_text(f'forbid (principal, action == Action::"{CHECK}", resource);')
    principal("escalation", "approve", hem_id, "--constraints", "only.cedar")
    assert sub_agent("session", "wait", session, hem_id, *mandate)["new_state"] == "FEASIBILITY_CHECK"

    principal(
        "escalation",
        "redirect",
        ask(REVISE, "--zone-a", '{"journey_date": "2031-01-01"}'),
        "--to",
        "CANCELLED",
    )
    principal("escalation", "terminate", ask(REVISE), "--rationale", "Enough")
    assert principal("session", "show", session)["closure_reason"] == "HEM_TERMINATED"
    assert principal("mandate", "revoke", root, "--reason", "Done")["mandates"] == 1
    assert run("auditor", "mandate", "status", child_id)["directly_revoked"]
    assert "registry is open only" in agent("mandate", "status", child_id, code=1)["reason"]
