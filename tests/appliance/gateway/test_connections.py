"""Tests how the gateway finds an upstream's version of MCP, and what it gives a program."""

import base64
import json
import os
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from typer.testing import CliRunner

from appliance.cli import make_app
from appliance.gateway import credentials, streams
from appliance.gateway.settings import GatewaySettings, UpstreamSettings
from appliance.guest import launcher
from attestation.errors import OutcomeUnknown, Unavailable
from tests.support.scripts import SECRET, Script, error, hello, page, with_upstream

STATELESS = {"stateless tools/list": page("pay", resultType="complete")}
HANDSHAKE = ["initialize", "notifications/initialized"]
LIST = ["tools/list"]
as_root = pytest.mark.skipif(os.getuid() != 0, reason="only root can run a program as another user")


async def version_of(upstream):
    async with upstream.borrow(None) as (link, _):
        return link.session.version


async def failure_of(upstream):
    with pytest.raises(Unavailable) as caught:
        await upstream.definitions("credential")
    return str(caught.value), await upstream.error_output()


@pytest.mark.parametrize(
    ("way", "replies", "named", "version", "methods"),
    [
        ("stdio", {}, None, "2025-06-18", HANDSHAKE + LIST),
        ("http", {}, None, "2025-06-18", HANDSHAKE + LIST),
        ("stdio", {"initialize": hello("2025-11-25")} | STATELESS, None, "2025-11-25", HANDSHAKE + LIST),
        ("http", {"initialize": hello("2025-11-25")} | STATELESS, None, "2026-07-28", HANDSHAKE + LIST * 2),
        (
            "http",
            {"initialize": hello("2025-11-25"), "stateless tools/list": page("pay")},
            None,
            "2025-11-25",
            HANDSHAKE + LIST * 2,
        ),
        ("stdio", {"initialize": error(-32601)} | STATELESS, None, "2026-07-28", ["initialize", *LIST * 2]),
        ("stdio", {"initialize": None} | STATELESS, None, "2026-07-28", ["initialize", *LIST * 2]),
        ("http", {"initialize": [400, "", ""]} | STATELESS, None, "2026-07-28", ["initialize", *LIST * 2]),
        ("stdio", STATELESS, "2026-07-28", "2026-07-28", LIST),
        (
            "http",
            {"initialize": hello("2025-11-25")} | STATELESS,
            "2025-11-25",
            "2025-11-25",
            HANDSHAKE + LIST,
        ),
        ("stdio", {"initialize": hello("2024-11-05")}, "2024-11-05", "2024-11-05", HANDSHAKE + LIST),
    ],
)
def test_a_version_is_found_with_methods_that_every_server_knows(
    tmp_path, way, replies, named, version, methods
):
    (script := Script(tmp_path)).write(replies)
    with script.serving() as url:
        address = {"url": url} if way == "http" else {"command": script.command}
        assert (with_upstream(version_of, protocol_version=named, **address), script.methods) == (
            version,
            methods,
        )
    if methods[0] == "initialize":
        assert script.heard[0]["params"]["protocolVersion"] == (named or "2025-11-25")


def test_a_server_that_is_replaced_by_an_older_one_serves_the_next_call(tmp_path):
    async def work(upstream):
        first = await version_of(upstream)
        script.write({})
        return first, await version_of(upstream)

    (script := Script(tmp_path)).write({"initialize": error(-32022)} | STATELESS)
    with script.serving() as url:
        assert with_upstream(work, url=url) == ("2026-07-28", "2025-06-18")


def test_a_credential_stays_bound_to_the_released_settings_whatever_the_version():
    settings = UpstreamSettings(url="https://a.example", credential_header="X", protocol_version="2026-07-28")
    assert settings.destination == b'["https://a.example",null,"X",[],{},null,null]'


def test_the_operator_sees_why_a_program_fails_and_the_log_does_not(tmp_path, caplog):
    (script := Script(tmp_path)).write({"initialize": None})
    settings = {"command": script.command, "credential_variable": "KEY"}
    assert with_upstream(failure_of, **settings)[1] == "no reply to initialize with [redacted]"
    script.write({"tools/list": error(-32603, f"{SECRET} has expired")})
    assert with_upstream(failure_of, **settings)[0].endswith("-32603: [redacted] has expired")
    assert ("gec mcp tools" in caplog.text, "no reply" in caplog.text, "expired" in caplog.text) == (
        True,
        False,
        False,
    )


def test_a_program_may_write_more_errors_than_a_pipe_holds():
    command = "/bin/sh", "-c", 'for n in $(seq 9000); do echo "$KEY" >&2; done; echo The end >&2'
    _, text = with_upstream(
        failure_of, command=command, credential_variable="KEY", protocol_version="2025-06-18"
    )
    assert (text.endswith("[redacted]\nThe end"), len(text) < streams.TAIL_BYTES) == (True, True)
    assert not set(text) & set("0123456789")


@pytest.mark.parametrize(
    "shown",
    [
        f"{SECRET[:16]}...{SECRET[-7:]}",
        f"{SECRET[:14]}\n{SECRET[14:]}",
        *(base64.b64encode(f"{before}{SECRET}".encode()).decode() for before in ("a:", "ab:", "abc:")),
    ],
)
def test_a_credential_that_is_cut_wrapped_or_encoded_is_removed_from_error_output(shown):
    found = credentials.redact_fragments(f"Bad key <{shown}>", SECRET)
    assert found.startswith("Bad key <")
    assert len(found.replace(credentials.REDACTED, "")) <= len("Bad key <>") + 12


@as_root
def test_the_images_launcher_gives_another_user_pipes_that_it_can_open_by_name():
    script = 'test -p /dev/stdin && read -r line </dev/stdin && echo "$line $(id -u)" >/dev/stdout'
    upstreams = {
        "it": UpstreamSettings(
            command=("/bin/sh", "-c", f"{script}; echo $KEY >/dev/stderr"),
            user=54321,
            credential_variable="KEY",
        ),
        "missing": UpstreamSettings(command=("/bin/missing",)),
    }
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs, ThreadPoolExecutor() as pool, ours:
        pool.submit(launcher._serve, theirs, upstreams, ())
        with pytest.raises(Unavailable, match="cannot run /bin/missing"):
            launcher.RootLauncher(ours).start("missing", None)
        with closing(launcher.RootLauncher(ours).start("it", "a secret")) as pipes:
            pipes.stdin.write(b"hello\n")
            assert (pipes.stdout.read(), pipes.stderr.read()) == (b"hello 54321\n", b"a secret\n")


def test_the_image_gets_the_names_of_the_standard_streams(tmp_path):
    for _ in range(2):
        launcher.link_streams(tmp_path)
    assert {each.name: str(each.readlink()) for each in tmp_path.iterdir()} == {
        "fd": "/proc/self/fd",
        "stdin": "/proc/self/fd/0",
        "stdout": "/proc/self/fd/1",
        "stderr": "/proc/self/fd/2",
    }


def test_the_command_shows_what_is_left_out_and_why_a_program_failed(own_tools, tmp_path):
    rig, script = own_tools.rig, Script(tmp_path)
    rig.restart(gateway=GatewaySettings({"shop": UpstreamSettings(command=script.command)}))
    options = "--trust", rig.folder.trust, "--key", rig.folder.keys / "operator.pem", "--allow-simulated"

    def run(*more):
        return CliRunner().invoke(
            make_app(), [*map(str, ("mcp", "tools", rig.grpc, "shop", *options, *more))]
        )

    script.write({"tools/list": None})
    assert ((done := run()).exit_code, "\n  no reply to tools/list" in done.stderr) == (2, True)
    script.write({"tools/list": page("look", {"name": "odd", "title": 7})})
    with pytest.raises(OutcomeUnknown) as caught:
        own_tools.hire().call()
    assert "no reply" not in str(caught.value)
    report, text = json.loads(run("--json").stdout), run().stdout
    assert ([each["name"] for each in report["tools"]], report["left_out"][0]["name"]) == (["look"], "odd")
    assert ("Left out odd: title: " in text, "no reply to tools/call" in text) == (True, True)
