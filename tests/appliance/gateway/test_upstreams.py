"""Tests the upstreams' credentials and failures, and the users that upstream programs run as."""

import json
import logging
import os
import sqlite3
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from pathlib import Path

import pytest
from msgspec import convert
from msgspec.structs import replace

from appliance.client.site import Site
from appliance.dev.provisioning import write_toml
from appliance.gateway.programs import Programs
from appliance.gateway.settings import GatewaySettings, UpstreamSettings
from appliance.ledger.store import Store
from appliance.notifications.settings import DestinationSettings
from appliance.runtime.config import DatabaseSettings
from appliance.runtime.isolation import open_programs
from appliance.runtime.state_folder import StateFolder
from appliance.service.tools import tool_execution
from appliance.transparency.service import PRIVATE_KEY
from appliance.wire import upstream_pb2 as wire
from attestation.encoding import canonical, files
from attestation.errors import (
    FailedPrecondition,
    Forbidden,
    Malformed,
    NotExecuted,
    NotFound,
    OutcomeUnknown,
    Unavailable,
)
from attestation.records.aps.catalogue import digest_of
from tests.support.faults import fail, patched
from tests.support.outcomes import denied, status
from tests.support.outside import answering
from tests.support.stored_rows import readable_bytes
from tests.support.tools import CATALOGUE, DEFINITIONS, SPY, Shop, new_secret, results, with_gateway
from tests.support.waiting import wait_for

as_root = pytest.mark.skipif(os.getuid() != 0, reason="only root can run a program as another user")


def use(tools, **upstream):
    tools.rig.config = with_gateway(tools.shop, **upstream)(None, tools.rig.config)
    tools.close()
    tools.rig.restart()


def unknown(agent, tool="pay", **arguments):
    with agent.tools.shop.reached(1), pytest.raises(OutcomeUnknown) as caught:
        agent.call(tool, amount=10, **arguments)
    said = results(caught.value.receipts)
    assert (said["action"]["outcome"], said["completion"]["settlement"]) == ("unknown", "settled")
    return caught.value


@pytest.mark.parametrize("way", ["http", "stdio"])
def test_a_credential_reaches_its_upstream_and_no_agent_log_or_error(own_tools, way, tmp_path, caplog, capfd):
    caplog.set_level(logging.DEBUG, "appliance")
    rig, shop, secret = own_tools.rig, own_tools.shop, new_secret()
    if way == "http":
        use(own_tools, url=shop.url, credential_header="Authorization")
    else:
        use(own_tools, command=shop.command, credential_variable="SHOP_KEY")
    agent = own_tools.hire()
    with denied("APS_UPSTREAM_UNAVAILABLE"):
        agent.call()
    rig.operator.upstreams.set_credential("shop", secret)
    answers = [agent.call(then="blab"), agent.call(then="refuse"), unknown(agent, then="break")]
    assert {each["secret"] for each in shop.calls[-3:]} == {secret}
    assert answers[0].structured_content == {"[redacted]": ["[redacted]"], "id": 2**63}
    assert answers[1].content[0]["text"] == "bad request with [redacted]"
    rig.audit(tmp_path / "audit")
    stored = [
        readable_bytes(path)
        for folder in (rig.folder.path, tmp_path)
        for path in folder.rglob("*")
        if path.is_file()
    ]
    said = [text.encode() for text in (repr(answers), caplog.text, *capfd.readouterr())]
    assert not any(secret.split()[1].encode() in each for each in (*stored, *said))


def test_a_credential_is_replaced_and_removed_and_no_earlier_one_comes_back(own_tools):
    rig, shop, first, second = own_tools.rig, own_tools.shop, new_secret(), new_secret()
    use(own_tools, url=shop.url, credential_header="Authorization")
    agent = own_tools.hire()

    def rows(*script):
        with closing(sqlite3.connect(rig.folder.state.zone_b)) as database, database:
            return database.execute(*script or ["SELECT sealed_key, content FROM contents"]).fetchall()

    kept = []
    for secret in first, second:
        rig.operator.upstreams.set_credential("shop", secret)
        agent.call()
        kept += rows()
        assert shop.calls[-1]["secret"] == secret
    with patched(Store, "append", fail), pytest.raises(Unavailable):
        rig.operator.upstreams.set_credential("shop", new_secret())
    assert (len(kept), rows()) == (2, kept[1:])
    use(own_tools, url=shop.url.replace("127.0.0.1", "localhost"), credential_header="Authorization")
    with pytest.raises(FailedPrecondition, match="settings have changed"):
        rig.operator.upstreams.tools("shop")
    rows("UPDATE contents SET sealed_key = ?, content = ?", kept[0])
    use(own_tools, url=shop.url, credential_header="Authorization")
    with shop.reached(0), denied("APS_UPSTREAM_UNAVAILABLE"):
        agent.call()
    rows("UPDATE contents SET sealed_key = ?, content = ?", kept[1])
    assert not agent.call().is_error
    rig.operator.upstreams.set_credential("shop", None)
    with denied("APS_UPSTREAM_UNAVAILABLE"):
        agent.call()
    assert rows() == []


@pytest.mark.in_memory
def test_the_operator_is_told_why_an_upstream_does_not_serve(own_tools, caplog):
    with answering(lambda *_: (401, {}, b"a secret remark")) as url:
        use(own_tools, url=url)
        with pytest.raises(FailedPrecondition, match=r"HTTP 401; check its url and its credential$"):
            own_tools.rig.operator.upstreams.tools("shop")
    own_tools.load(tools=CATALOGUE | {"look": CATALOGUE["look"] | {"upstream": "shpo"}})
    with denied("APS_UPSTREAM_UNAVAILABLE"):
        own_tools.hire().call()
    assert caplog.text.count("the upstream shpo, which is not configured") == 1


def test_only_an_operator_looks_after_upstreams(tools):
    rig, secret = tools.rig, new_secret()
    assert {each.name: each.definition_sha256 for each in rig.operator.upstreams.tools("shop")} == {
        name: digest_of(each) for name, each in DEFINITIONS.items()
    }
    with rig.unchanged():
        for attempt in (
            lambda: rig.principal.upstreams.tools("shop"),
            lambda: rig.agent.upstreams.set_credential("shop", secret),
        ):
            with pytest.raises(Forbidden):
                attempt()
        for name, text, error in (
            ("other", secret, NotFound),
            ("shop", secret, FailedPrecondition),
            ("shop", f"{secret}\r\nX: 1", Malformed),
        ):
            with pytest.raises(error) as caught:
                rig.operator.upstreams.set_credential(name, text)
            assert secret not in str(caught.value)
        with status("INVALID_ARGUMENT", "salt"):
            rig.call(wire.SetCredentialRequest(upstream="shop", secret=secret), "operator")


def test_a_time_out_is_recorded_as_unknown_and_the_call_is_not_sent_again(tools):
    agent = tools.hire()
    error = unknown(agent, "hasty", then="hang")
    assert (agent.passports.call(error.call_id).state, agent.budget) == ("ENDED", (0, 10))
    assert not agent.call().is_error


@pytest.mark.parametrize("then", ["crash", "flood"])
def test_a_program_that_fails_in_a_call_leaves_it_unknown_and_serves_again(own_tools, then):
    use(own_tools, command=own_tools.shop.command)
    agent = own_tools.hire()
    assert {"crash": "has closed", "flood": "limit of 8 MiB"}[then] in str(unknown(agent, then=then))
    with own_tools.shop.reached(1):
        assert not agent.call().is_error


@pytest.mark.in_memory
def test_a_server_that_is_away_denies_the_call_and_costs_nothing(own_tools, tmp_path, caplog):
    own_tools.shop = Shop(tmp_path)
    use(own_tools)
    agent = own_tools.hire()
    for then in "flood", "crash":
        with denied("APS_UPSTREAM_UNAVAILABLE"):
            agent.call("pay", amount=10)
        assert agent.gateway.list_tools() == []
        with own_tools.shop.serving():
            assert not agent.call().is_error
            unknown(agent, then=then)
    assert (agent.budget, "cannot use the upstream shop" in caplog.text) == ((0, 20), True)


@pytest.mark.parametrize("way", ["http", "stdio"])
def test_neither_anothers_failure_nor_a_new_credential_ends_a_call_in_progress(own_tools, way):
    shop, second = own_tools.shop, new_secret()
    if way == "http":
        use(own_tools, url=shop.url, credential_header="Authorization")
    else:
        use(own_tools, command=shop.command, credential_variable="SHOP_KEY")
    (upstreams := own_tools.rig.operator.upstreams).set_credential("shop", new_secret())
    agent, other, before = own_tools.hire(), own_tools.hire(), len(shop.calls)
    with ThreadPoolExecutor() as pool:
        call = pool.submit(agent.call, "pay", amount=10, then="wait", until=way)
        wait_for(lambda: len(shop.calls) > before)
        assert "limit of 8 MiB" in str(unknown(other, then="flood"))
        upstreams.set_credential("shop", second)
        with nullcontext() if way == "http" else denied("APS_UPSTREAM_UNAVAILABLE"):
            other.call()
        (shop.folder / way).touch()
        assert not call.result().is_error
    assert (other.call().is_error, shop.calls[-1]["secret"]) == (False, second)


@pytest.mark.in_memory
def test_a_call_whose_upstream_goes_away_before_it_is_sent_costs_nothing(own_tools):
    agent, backend = own_tools.hire(), own_tools.rig.kernel.backend
    agent.call()
    with (
        patched(type(backend), "await_receipts", lambda *_: backend.gateway.upstreams["shop"].close()),
        own_tools.shop.reached(0),
        denied("APS_UPSTREAM_UNAVAILABLE") as caught,
    ):
        agent.call("pay", amount=10)
    assert (results(caught.value.receipts)["action"]["outcome"], agent.budget) == ("not_executed", (0, 0))


@pytest.mark.in_memory
def test_an_upstream_that_hangs_holds_up_one_listing_and_no_other_tool(own_tools):
    hung = UpstreamSettings(command=("/bin/sleep", "100"))
    own_tools.rig.restart(
        gateway=GatewaySettings({"shop": UpstreamSettings(url=own_tools.shop.url), "hung": hung})
    )
    own_tools.load(tools=CATALOGUE | {"stuck": CATALOGUE["look"] | {"upstream": "hung"}})
    agent = own_tools.hire()
    with patched(tool_execution, "LISTING_SECONDS", 2):
        assert not agent.call().is_error
    began = time.monotonic()
    assert {each["name"] for each in agent.gateway.list_tools()} == {"look", "pay", "hasty", "charge"}
    assert time.monotonic() - began < tool_execution.LISTING_SECONDS


def test_a_large_answer_arrives_however_json_escapes_it(own_tools):
    use(own_tools, command=own_tools.shop.command)
    assert len(own_tools.hire().call(then="escapes").content[0]["text"]) == 3_500_000


@pytest.mark.in_memory
def test_a_call_whose_answer_is_lost_is_unknown_whatever_its_repeat_meets(own_tools, skip_ahead):
    agent, exchange = own_tools.hire(), Site.exchange
    agent.call()

    def losing(site, **request):
        answer = exchange(site, **request)
        if Site.exchange is exchange:
            return answer
        patch.undo()
        skip_ahead(minutes=late)
        raise Unavailable("the connection broke")

    for late, words in (0, "outcome is success"), (6, "too old"):  # noqa: B007
        with pytest.MonkeyPatch.context() as patch, own_tools.shop.reached(1):
            patch.setattr(Site, "exchange", losing)
            with pytest.raises(OutcomeUnknown, match=words) as caught:
                agent.call("pay", amount=10)
        assert caught.type is OutcomeUnknown
        assert agent.passports.call(caught.value.call_id).state == "ENDED"


def test_no_upstream_is_called_before_the_decision_is_durable(own_tools):
    agent, store = own_tools.hire(), own_tools.rig.log.store
    with patched(store, "append", fail), own_tools.shop.reached(0), pytest.raises(NotExecuted):
        agent.call("pay", amount=10)
    assert agent.budget == (0, 0)


def test_an_outcome_that_cannot_be_recorded_is_not_given_out_and_ends_as_unknown(own_tools, skip_ahead):
    rig, agent = own_tools.rig, own_tools.hire()
    before = len(own_tools.shop.calls)
    with ThreadPoolExecutor() as pool:
        call = pool.submit(agent.call, "hasty", amount=10, then="hang")
        wait_for(lambda: len(own_tools.shop.calls) > before)
        with patched(rig.log.store, "append", fail):
            error = call.exception()
    assert (type(error), agent.passports.call(error.call_id).state, agent.budget) == (
        OutcomeUnknown,
        "RUNNING",
        (10, 0),
    )
    skip_ahead(minutes=2)
    rig.run_timers()
    assert (results(agent.passports.call(error.call_id).receipts)["action"]["outcome"], agent.budget) == (
        "unknown",
        (0, 10),
    )


def test_a_program_gets_none_of_the_kernels_environment(own_tools, monkeypatch):
    monkeypatch.setenv("GEC_HSM_PIN", "not for programs")
    use(own_tools, command=own_tools.shop.command, environment={"REGION": "north"})
    seen = own_tools.hire().call(then="spy", paths=[]).structured_content
    assert sorted(seen["env"]) == ["LC_ALL", "PATH", "REGION"]


@as_root
def test_a_program_runs_as_its_own_user_and_reaches_neither_tpm_token_nor_state(own_tools):
    rig = own_tools.rig
    guarded = rig.folder.state.database, rig.folder.tpm / "swtpm.sock", rig.config.hsm.pin_file
    assert all(path.exists() for path in guarded)
    command = "/bin/sh", "-c", SPY, "spy", "/bin/sh", *map(str, guarded)
    use(own_tools, command=command, user=54321, environment={"LOOK": json.dumps(DEFINITIONS["look"])})
    seen = own_tools.hire().call().content[0]["text"].split()
    assert seen == ["54321", "54321", "0" * 16, "1", "/bin/sh"]


@as_root
def test_a_kernel_does_not_start_while_a_programs_user_can_reach_its_state(rig):
    program = UpstreamSettings(command=("/bin/true",), user=54321)
    with tempfile.TemporaryDirectory() as name:
        config = replace(rig.config, state_dir=Path(name), gateway=GatewaySettings({"shop": program}))
        open_programs(config)
        config.state_dir.chmod(0o711)
        with pytest.raises(FailedPrecondition, match=f"has access to {name}"):
            open_programs(config)
    with pytest.raises(FailedPrecondition, match="cannot run /bin/missing"):
        Programs({"shop": replace(program, command=("/bin/missing",))}, ()).check("shop")
    for users in [54321, 54321], ["root"]:
        with pytest.raises(FailedPrecondition, match="a user of its own"):
            Programs({str(n): replace(program, user=user) for n, user in enumerate(users)}, ())


@as_root
@pytest.mark.parametrize(
    ("setting", "destination"),
    [
        ("secret_file", {"type": "webhook", "url": "https://hooks.example"}),
        ("url_file", {"type": "slack"}),
        (
            "password_file",
            {"type": "email", "host": "mail.example", "sender": "a@b", "to": ["c@d"], "username": "gec"},
        ),
    ],
)
def test_a_kernel_does_not_start_while_a_programs_user_can_read_a_notification_secret(
    rig, setting, destination
):
    gateway = GatewaySettings({"shop": UpstreamSettings(command=("/bin/true",), user=54321)})
    with tempfile.NamedTemporaryFile() as secret:
        path = Path(secret.name)
        settings = convert(destination | {setting: path}, DestinationSettings, dec_hook=lambda _, it: it)
        config = replace(rig.config, gateway=gateway, notifications={"team": settings})
        open_programs(config)
        path.chmod(0o644)
        with pytest.raises(FailedPrecondition, match=f"has access to {path}"):
            open_programs(config)


@as_root
@pytest.mark.parametrize("setting", ["passfile", "sslkey", "transparency_dir"])
def test_a_kernel_does_not_start_while_a_programs_user_can_read_another_services_key(rig, setting):
    gateway = GatewaySettings({"shop": UpstreamSettings(command=("/bin/true",), user=54321)})
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).chmod(0o755)
        (path := folder / PRIVATE_KEY).touch(0o600)
        database = DatabaseSettings(f"postgresql://gec@127.0.0.1/gec?{setting}={path}")
        changes = {setting: folder} if setting == "transparency_dir" else {"database": database}
        config = replace(rig.config, gateway=gateway, **changes)
        open_programs(config)
        path.chmod(0o644)
        with pytest.raises(FailedPrecondition, match=f"has access to {path}"):
            open_programs(config)


def test_on_real_hardware_a_program_needs_a_user(rig):
    config = replace(rig.config, gateway=GatewaySettings({"shop": UpstreamSettings(command=("/bin/true",))}))
    open_programs(config)
    own = config.state.own_certificate()
    real = replace(own, platform=replace(own.platform, simulated=False))
    with (
        patched(StateFolder, "own_certificate", lambda _: real),
        pytest.raises(FailedPrecondition, match="needs a user"),
    ):
        open_programs(config)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({}, "either url or command"),
        ({"url": "http://tools.example/mcp"}, "must be https"),
        ({"url": "https://me:secret@tools.example/mcp"}, "out of url"),
        ({"url": "https://tools.example", "user": "tools"}, "go with command"),
        ({"command": ["python"]}, "absolute path"),
        ({"command": ["/bin/sh"], "credential_header": "X"}, "go with url"),
        ({"url": "https://tools.example", "credential_header": "X: 1"}, "HTTP header"),
    ],
)
def test_unsound_settings_of_an_upstream_are_refused(fields, words):
    with pytest.raises(Malformed, match=words):
        canonical.convert(fields, UpstreamSettings, "the upstream")


def test_a_fault_in_a_table_names_its_entry(tmp_path):
    sound, typo = (
        {"url": "https://tools.example"},
        {"url": "https://tools.example", "credentials_header": "X"},
    )
    write_toml(
        path := tmp_path / "gateway.toml", {"upstreams": {"first": sound, "second": typo, "third": sound}}
    )
    with pytest.raises(Malformed, match=r"`credentials_header` - at `\$.upstreams.second`"):
        files.read_toml(path, GatewaySettings)
