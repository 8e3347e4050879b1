"""
From `gec mcp init` and `gec dev` to governed calls, with public MCP servers and clients.

One appliance serves all the tests. strace records each address that any of the processes contacts.
"""

import json
import os
import re
import shlex
import subprocess
import sys
from contextlib import contextmanager
from ipaddress import ip_address
from pathlib import Path
from types import SimpleNamespace

import pytest

from appliance.dev.appliance import starting
from appliance.dev.processes import GEC
from tests.support.browser import installed
from tests.support.commands import gec, gec_json
from tests.support.manual import DOCS

SOFTWARE = Path(__file__).with_name("mcp_software")
GIT, LANGCHAIN, OLD_SDK = (Path(sys.prefix, each) for each in ("mcp-git", "mcp-langchain", "mcp-old-sdk"))
# These switch off telemetry, and npm's own requests.
QUIET = {
    "DO_NOT_TRACK": "1",
    "OTEL_SDK_DISABLED": "true",
    "LANGSMITH_TRACING": "false",
    "LANGCHAIN_TRACING_V2": "false",
    "npm_config_offline": "true",
    "npm_config_update_notifier": "false",
}
SERVERS = "filesystem", "git", "notes"
CLIENTS = "typescript", "langchain"
HELD = "call the tool again"


def traced(record):
    calls = "--trace=connect,sendto,sendmsg,sendmmsg"
    return [
        installed("strace"),
        "-Dfqq",
        "--seccomp-bpf",
        "-s0",
        "--signal=none",
        calls,
        f"--output={record}",
    ]


def contacted(trace):
    """Returns the host and port of each IP address in a trace."""
    found = re.findall(r'sin6?_port=htons\((\d+)\)[^"]*"([^"]+)"', trace)
    return {(ip_address(host.removeprefix("::ffff:")), int(port)) for port, host in found}


def outside(addresses):
    """A name lookup counts too, even if the resolver is on this machine."""
    return {(host, port) for host, port in addresses if not host.is_loopback or port == 53}


def git(repository, *words):
    identity = "-c", "user.name=test", "-c", "user.email=test@example.com"
    command = [installed("git"), "-C", repository, *identity, *words]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.fixture(scope="module")
def site(dev_folder, tmp_path_factory):
    if not all(each.is_dir() for each in (GIT, LANGCHAIN, OLD_SDK, SOFTWARE / "node_modules")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the MCP software is missing; run `make test`")
    home = tmp_path_factory.mktemp("home").resolve()
    folder, data, repository, notes = dev_folder(home / "gec"), home / "data", home / "repo", home / "notes"
    for each in data / "out", repository:
        each.mkdir(parents=True)
    for path in data / "ledger.txt", data / "out/page.txt", notes:
        path.write_text(f"This is {path.name}.\n")
    git(repository, "init")
    git(repository, "commit", "--allow-empty", "--message", "This is the first commit.")

    def python(packages, *words):
        return {
            "command": sys.executable,
            "args": ["-S", *words],
            "env": QUIET | {"PYTHONPATH": str(packages)},
        }

    servers = {
        "git": python(GIT, "-m", "mcp_server_git"),
        "notes": python(OLD_SDK, str(SOFTWARE / "notes_server.py"), str(notes)),
    }
    (home / "client.json").write_text(json.dumps({"mcpServers": servers}))
    quiet = [f"--env={name}={value}" for name, value in QUIET.items()]
    for name, words in {
        "npx": [*quiet, "--", Path(installed("npx")).name, "@modelcontextprotocol/server-filesystem", data],
        "file": ["--from", home / "client.json"],
    }.items():
        command = [*traced(home / f"init-{name}.trace"), *GEC, "mcp", "init", "--dir", folder.path, *words]
        done = subprocess.run(
            command, cwd=SOFTWARE, env=os.environ | {"HOME": str(home)}, capture_output=True, text=True
        )
        assert (done.returncode, done.stderr) == (0, "")
    with starting(folder, "--json", gec=[*traced(home / "dev.trace"), *GEC]) as process:
        started = json.loads(process.stdout.readline())
        assert (started["ok"], started.get("warnings")) == (True, []), started
        yield SimpleNamespace(home=home, data=data, repository=repository, notes=notes, **started)


@contextmanager
def connected(site, name, command, environment):
    """Yields a function that calls a tool through a client, and returns whether it failed and its text."""
    with subprocess.Popen(
        [*traced(site.home / f"{name}.trace"), *command, site.mcp_config],
        env=os.environ | QUIET | environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        assert {"read_text_file", "git_commit", "add_note"} <= {*json.loads(process.stdout.readline())}

        def call(tool, arguments):
            print(json.dumps([tool, arguments], default=str), file=process.stdin, flush=True)
            return tuple(json.loads(process.stdout.readline()))

        yield call


@pytest.fixture(scope="module")
def typescript(site):
    with connected(site, "typescript", [installed("node"), SOFTWARE / "client.js"], {}) as call:
        yield call


@pytest.fixture(scope="module")
def langchain(site):
    command = [sys.executable, "-S", SOFTWARE / "langchain_client.py"]
    with connected(site, "langchain", command, {"PYTHONPATH": str(LANGCHAIN)}) as call:
        yield call


def waiting(site):
    return [each["hem_id"] for each in gec_json(*shlex.split(site.commands["list"])[1:])[1]["escalations"]]


def decide(site, decision):
    """Decides the one held call, with the command that `gec dev` printed."""
    [hem_id] = waiting(site)
    *words, _ = shlex.split(site.commands["approve"])
    done = gec(*(decision if each == "approve" else each for each in words[1:]), hem_id)
    assert done.returncode == 0, done.stderr


def write_on(site, server, word):
    """Returns a call that changes something each time it runs, and a function that counts its runs."""
    if server == "git":
        (site.repository / word).touch()
        git(site.repository, "add", word)
        call = "git_commit", {"repo_path": site.repository, "message": word}
        return call, lambda: git(site.repository, "log", "--format=%s").count(word)
    if server == "notes":
        return ("add_note", {"text": word}), lambda: site.notes.read_text().count(word)
    (path := site.data / "out" / word).write_text("start")
    call = "edit_file", {"path": path, "edits": [{"oldText": "start", "newText": "start+"}]}
    return call, lambda: path.read_text().count("+")


@pytest.mark.parametrize("server", SERVERS)
@pytest.mark.parametrize("client", CLIENTS)
def test_a_read_runs(site, request, client, server):
    tool, arguments, expected = {
        "filesystem": ("read_text_file", {"path": site.data / "out/page.txt"}, "This is page.txt."),
        "git": ("git_log", {"repo_path": site.repository}, "This is the first commit."),
        "notes": ("read_notes", {}, "mcp 1.9.2 has these notes: This is notes."),
    }[server]
    failed, text = request.getfixturevalue(client)(tool, arguments)
    assert (failed, expected in text) == (False, True), text


@pytest.mark.parametrize("server", SERVERS)
@pytest.mark.parametrize("client", CLIENTS)
def test_a_write_is_held_and_then_runs_once(site, request, client, server):
    call, (write, runs) = request.getfixturevalue(client), write_on(site, server, client)
    failed, text = call(*write)
    assert (failed, HELD in text, runs()) == (True, True, 0), text
    if client == "typescript":
        assert call("read_notes", {})[0] is False, "another call must go on while this one is held"
    decide(site, "approve")
    assert runs() == 0
    failed, text = call(*write)
    assert (failed, runs(), waiting(site)) == (False, 1, []), text
    # The approval is used up. LangChain shows that only once, because each of its calls starts a bridge.
    if client == "typescript" or server == "notes":
        assert (HELD in call(*write)[1], runs()) == (True, 1)
        decide(site, "reject")


def test_the_guides_edit_keeps_every_form_of_a_path_inside_one_folder(site, typescript):
    out, ledger = site.data / "out", site.data / "ledger.txt"
    # The server itself allows this, so only the policy can stop it.
    assert typescript("read_text_file", {"path": f"{out}/../ledger.txt"}) == (False, ledger.read_text())
    blocks = re.findall("^```sh\n(.*?)^```", (DOCS / "guides/mcp.md").read_text(), re.S | re.M)
    [script] = [each.replace("/data/", f"{site.data}/") for each in blocks if "load-dev" in each]
    environment = {"HOME": str(site.home), "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(["bash", "-euc", script], env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")

    for path in f"{out}/page.txt", f"{out}//./page.txt":
        assert typescript("read_text_file", {"path": path}) == (False, "This is page.txt.\n")
    ambiguous = (
        "/../",
        "//../",
        "/..//",
        "/x/../../",
        "/%2e%2e/",
        "/..%2f",
        "/%252e%252e/",
        "/..\\",
        "/\uff0e\uff0e/",
    )
    for path, code in {
        **{f"{out}{each}ledger.txt": "APS_ARGUMENTS_INVALID" for each in ambiguous},
        **dict.fromkeys((f"/{ledger}", "ledger.txt"), "APS_ARGUMENTS_INVALID"),
        **dict.fromkeys((str(ledger), f"{site.data}//ledger.txt", f"{out}side/x"), "POLICY_DENY"),
    }.items():
        for call in ("read_text_file", {"path": path}), ("write_file", {"path": path, "content": ""}):
            assert typescript(*call)[1].startswith(code), call
    for call in (
        ("move_file", {"source": ledger, "destination": out / "x"}),
        ("read_multiple_files", {"paths": [ledger]}),
    ):
        assert typescript(*call)[1].startswith("POLICY_DENY")
    assert (ledger.read_text(), waiting(site)) == ("This is ledger.txt.\n", [])


def test_no_process_has_contacted_an_outside_address(site, typescript, langchain):
    found = {path.stem: contacted(path.read_text()) for path in site.home.glob("*.trace")}
    assert {name: outside(each) for name, each in found.items()} == {
        name: set() for name in ("init-npx", "init-file", "dev", *CLIENTS)
    }
    # The traces follow child processes, since it is each client's bridge that contacts the kernel.
    kernel = ip_address("127.0.0.1"), int(site.https.rpartition(":")[2])
    assert [name for name in CLIENTS if kernel in found[name]] == [*CLIENTS]
    sample = """sin_port=htons(443), sin_addr=inet_addr("192.0.2.1")
        sin6_port=htons(443), sin6_flowinfo=htonl(0), inet_pton(AF_INET6, "2001:db8::1", &sin6_addr)"""
    assert len(outside(contacted(sample))) == 2
