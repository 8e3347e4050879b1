"""Tests `gec aps` and `gec mcp`, from the documented first steps to a kernel killed during a call."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from appliance import examples
from appliance.client import Gateway, read_private_key
from appliance.dev.provisioning import write_toml
from attestation.errors import Escalated, OutcomeUnknown
from attestation.verify import load_trust
from tests.support.commands import alive, children_of, gec_json, spawned
from tests.support.manual import first_example
from tests.support.rig import Cast
from tests.support.tools import Shop, ToolRig, new_secret, results
from tests.support.waiting import wait_for


def test_the_manuals_commands_delegate_and_the_others_follow_a_call_to_its_receipts(
    dev_folder, forked_gec, tmp_path
):
    folder = dev_folder(tmp_path / "build/dev")
    environment = os.environ | {"PATH": forked_gec.path}

    def run(party, group, name, *arguments, code=0):
        options = "--trust", folder.trust, "--key", folder.keys / f"{party}.pem", "--allow-simulated"
        found, report = gec_json(group, name, ready.grpc, *arguments, *options, cwd=tmp_path)
        assert found == code, report
        return report

    with spawned(folder) as (_, ready):
        subprocess.run(
            ["bash", "-euc", first_example("tools.md", "sh")], cwd=tmp_path, env=environment, check=True
        )
        signer = "--key", folder.keys / "sub-agent.pem", "--name", "helper", "--owner", "acme"
        did = gec_json("aps", "passport", *signer, "--out", "helper.json", cwd=tmp_path)[1]["did"]
        child = "--parent", "delegation.json", "--to", did, "--passport", "helper.json", "--out", "child.json"
        assert "depth" in run("agent", "aps", "delegate", *child, code=2)["reason"]
        assert run("operator", "aps", "register", "--passport", "helper.json")["did"] == did
        [tool] = run("operator", "mcp", "tools", "transfers")["tools"]
        assert tool["definition_sha256"] in (examples.FOLDER / "bundle.toml").read_text()

        assert "no session" in run("operator", "session", "designate", "unknown", code=1)["reason"]
        run("publisher-3", "aps", "rotate", "--old-key", folder.keys / "agent.pem", "--emergency")
        held, key = (
            (tmp_path / "delegation.json").read_text(),
            read_private_key(folder.keys / "publisher-3.pem"),
        )
        with Gateway(ready.https, load_trust(folder.trust), key, held, allow_simulated=True) as gateway:
            call_id = gateway.call("book_transfer", {"pickup": "here", "fare_cents": 9}).call_id
            with pytest.raises(Escalated) as caught:
                gateway.call("book_transfer", {"pickup": "here", "fare_cents": 30_000})
        [waiting] = run("principal", "escalation", "list")["escalations"]
        assert waiting["call"]["spend"] == 30_000
        assert waiting["arguments"] == {"pickup": "here", "fare_cents": 30_000}
        run("principal", "escalation", "reject", caught.value.hem_id)
        assert run("auditor", "aps", "call", call_id)["aps:action"]["outcome"] == "success"
        [status] = run("publisher-3", "aps", "list")["delegations"]
        assert (status["spent"], status["revoked"]) == (9, False)
        run("principal", "aps", "revoke", status["delegation_id"], "--reason", "Done")
        assert run("auditor", "mandate", "status", status["delegation_id"])["directly_revoked"]
        assert run("auditor", "aps", "receipts", status["so_id"], "--out", "receipts.jsonl")["receipts"] == 8
        run("auditor", "aps", "resolve", status["subject"], "--out", "did.json")
    assert gec_json("verify", "aps", "receipts.jsonl", cwd=tmp_path)[0] == 1
    assert gec_json("verify", "aps", "receipts.jsonl", "--did-document", "did.json", cwd=tmp_path)[0] == 0


def test_a_kernel_that_is_killed_in_a_call_records_it_as_unknown_and_does_not_repeat_it(dev_folder, tmp_path):
    folder, shop, secret = dev_folder(tmp_path / "dev"), Shop(tmp_path), new_secret()
    write_toml(
        folder.gateway, {"upstreams": {"shop": {"command": shop.command, "credential_variable": "SHOP_KEY"}}}
    )
    with (
        spawned(folder) as (process, ready),
        closing(ToolRig(cast := Cast(folder, ready.grpc, ready.https), shop)) as tools,
    ):
        options = "--trust", folder.trust, "--key", folder.keys / "operator.pem", "--allow-simulated"
        assert gec_json("mcp", "credential", ready.grpc, "shop", *options, input=f"{secret}\r\n")[0] == 0
        agent = tools.hire()
        agent.gateway._link._timeout = 1
        with ThreadPoolExecutor() as pool:
            call = pool.submit(agent.call, "pay", amount=10, then="hang")
            wait_for(lambda: shop.calls)
            children = children_of(process.pid)
            process.kill()
        assert isinstance(error := call.exception(), OutcomeUnknown)
        wait_for(lambda: not alive(children))
        cast.hang_up()
    with spawned(folder) as (_, ready):
        assert (cast.grpc, cast.https) == (ready.grpc, ready.https)
        assert results(agent.passports.call(error.call_id).receipts)["action"]["outcome"] == "unknown"
        assert (agent.budget, [each["secret"] for each in shop.calls]) == ((0, 10), [secret])
        cast.audit(tmp_path / "audit")
        cast.hang_up()
