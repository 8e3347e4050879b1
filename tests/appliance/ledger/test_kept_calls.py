"""Tests the content of tool calls on a real token and both databases."""

from contextlib import closing

import pytest

from tests.support.commands import gec_json
from tests.support.tools import CATALOGUE, ToolRig, with_gateway


@pytest.mark.both_stores
def test_the_timers_delete_only_the_content_that_is_due(own_rig, shop, skip_ahead):
    (rig := own_rig).restart(gateway=with_gateway(shop)(None, rig.config).gateway)
    with closing(ToolRig(rig, shop)) as tools:
        periods = {"look": 1, "charge": 3}
        tools.load(
            tools=CATALOGUE | {name: CATALOGUE[name] | {"retention_days": periods[name]} for name in periods}
        )
        agent, vault = tools.hire(), rig.kernel.backend.vault
        rig.principal.attachments(agent.target.so_id).attach("consent_record", b"yes")
        agent.call("look")
        ran, held = agent.call("charge", memo="kept"), agent.held()
    options = "--trust", rig.folder.trust, "--key", rig.folder.keys / "auditor.pem", "--allow-simulated"
    code, shown = gec_json("aps", "call", rig.grpc, ran.call_id, "--content", *options)
    assert (code, shown["arguments"], shown["result"]["content"]) == (0, {"memo": "kept"}, ran.content)
    rig.run_timers()
    assert len(vault.names()) == 6
    rig.principal.escalations.reject(held.hem_id)
    skip_ahead(days=2)
    rig.run_timers()
    assert len(vault.names()) == 3
    assert rig.auditor.passports.call_arguments(ran.call_id) == {"memo": "kept"}
