"""Converts the entries of an MCP client's `mcpServers` file to the gateway's upstreams."""

import json
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from msgspec import Struct, field, structs

from appliance.dev.processes import find_tool
from appliance.gateway import credentials
from appliance.gateway.settings import UpstreamSettings
from attestation.encoding import canonical, files
from attestation.errors import Malformed

# Programs such as npx and uvx need these. MCP clients pass them on as well.
INHERITED = ("HOME", "USER", "LOGNAME")
SECRET_NAME = re.compile(r"(TOKEN|SECRET|PASSWORD|PASSWD|CREDENTIALS?|KEY|_PAT|AUTH)\Z", re.IGNORECASE)
# The gateway sets these headers itself.
PROTOCOL_HEADERS = ("accept", "content-type", "user-agent")
_VARIABLE = re.compile(r"\$\{(?:env:)?([^}]*?)(?::-([^}]*))?\}")
_PACKAGE = re.compile(
    r"(?:@([a-z0-9-]+)/|\S*/)?(?:(?:mcp[-_]server|mcp|server)[-_]([a-z0-9_-]+)|([a-z0-9_-]+?)[-_]mcp"
    r"(?:[-_]server)?|mcp(?:-server)?)(?:[@=]\S*)?"
)


class Entry(Struct, frozen=True):
    """A server in a client's file, with the keys that the common clients use."""

    command: str | None = None
    args: list[str] = []
    env: dict[str, str | int | bool] = {}
    cwd: str | None = None
    url: str | None = None
    server_url: str | None = field(default=None, name="serverUrl")
    http_url: str | None = field(default=None, name="httpUrl")
    headers: dict[str, str] = {}
    type: str | None = None
    transport: str | None = None
    disabled: bool = False

    @property
    def address(self) -> str | None:
        return self.url or self.server_url or self.http_url


@dataclass(frozen=True)
class Server:
    settings: UpstreamSettings
    # The secret for the kernel to seal. An upstream can have only one, so any others stay in `settings`.
    credential: str | None


def read_client_file(path: Path) -> dict[str, Any]:
    """Returns each server's unparsed entry, so that one odd entry does not cost the others."""
    try:
        fields = canonical.parse_object(files.read_text(path), str(path))
    except Malformed as error:
        if not isinstance(error.__cause__, json.JSONDecodeError):
            raise
        # Some editors accept both in their own settings, so the file may look valid to its owner.
        raise Malformed(f"{error}; if it has comments or trailing commas, use a copy without them") from error
    # Visual Studio Code uses the second name.
    if not isinstance(found := fields.get("mcpServers") or fields.get("servers"), dict) or not found:
        raise Malformed(f"{path} has no servers under `mcpServers`")
    return found


def parse_entry(fields: Any) -> tuple[Entry, list[str]]:
    """Returns the entry with each ${VARIABLE} expanded, and the keys that have no meaning here."""
    entry = canonical.convert(fields, Entry, "its entry")
    if entry.disabled:
        raise Malformed("it is disabled")
    known = {each.encode_name for each in structs.fields(Entry)}
    expanded = _expanded({name: fields[name] for name in fields.keys() & known})
    return canonical.convert(expanded, Entry, "its entry"), sorted(fields.keys() - known)


def expand(text: str) -> str:
    """Replaces ${NAME}, ${env:NAME} and ${NAME:-default}, as MCP clients do."""

    def value_of(found: re.Match[str]) -> str:
        if (value := os.environ.get(found[1]) or found[2]) is None:
            # The text may be part of a password that only looks like a variable.
            name = found[1] if re.fullmatch("[A-Z][A-Z0-9_]+|workspaceFolder", found[1]) else "..."
            raise Malformed(f"it uses ${{{name}}}, which is not set in the environment")
        return value

    return _VARIABLE.sub(value_of, text)


def server_of(entry: Entry) -> Server:
    """Raises `Malformed` if the gateway cannot use the entry. No error quotes a possible secret."""
    if (entry.command is None) == (entry.address is None):
        raise Malformed("it needs either a command or a url")
    if {entry.type, entry.transport} & {"sse", "ws", "websocket"}:
        raise Malformed("the gateway supports only the stdio and streamable HTTP transports")
    fields, credential = _remote(entry) if entry.command is None else _program(entry.command, entry)
    return Server(canonical.convert(fields, UpstreamSettings, "its settings"), credential)


def secrets_in(environment: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """Yields the variables that seem to be secrets, and whose values the kernel could seal."""
    for name, value in environment.items():
        with suppress(Malformed):
            credentials.check_secret(value)
            if SECRET_NAME.search(name) and not Path(value).is_absolute():
                yield name, value


def upstream_name(text: str) -> str:
    return re.sub("[^a-z0-9_]+", "-", text.lower()).strip("-")[:32] or "server"


def suggested_name(entry: Entry) -> str:
    """Returns a name from the server's package or domain. It enters the log, so no other argument is used."""
    if entry.command is None:
        with suppress(ValueError):
            labels = (urlsplit(entry.address or "").hostname or "").split(".")
            return upstream_name(labels[-2] if len(labels) > 1 and labels[-1].isalpha() else "server")
        return "server"
    for word in entry.command, *[each for each in entry.args if not each.startswith("-")][:2]:
        # A script of an installed package has the package's name in its path.
        if found := _PACKAGE.fullmatch(re.sub(r"(/(dist|build|lib))?/index\.[cm]?js\Z", "", word)):
            return upstream_name(found[2] or found[3] or found[1] or "server")
    return upstream_name(Path(entry.command.partition(" ")[0]).name)


def _program(command: str, entry: Entry) -> tuple[dict[str, Any], str | None]:
    if entry.args[:2] == ["mcp", "connect"] or entry.args[2:5] == ["appliance.cli", "mcp", "connect"]:
        raise Malformed("it already leads to a gateway")
    if not (folder := Path(os.path.expanduser(entry.cwd or ".")).absolute()).is_dir():  # noqa: PTH111
        raise Malformed("its cwd is not a folder")
    search = os.pathsep.join(each for each in os.get_exec_path() if each.startswith("/"))
    environment = {"PATH": search} | {name: os.environ[name] for name in INHERITED if name in os.environ}
    environment |= {
        name: each if isinstance(each, str) else json.dumps(each) for name, each in entry.env.items()
    }
    variable, credential = next(secrets_in(environment), (None, None))
    # Symbolic links are kept, because a virtual environment's Python is one.
    wanted = str(folder / os.path.expanduser(command)) if "/" in command else command  # noqa: PTH111
    if (program := shutil.which(wanted, path=environment["PATH"])) is None:
        if " " in command:
            raise Malformed("its command is not a program; give the program and its arguments separately")
        raise Malformed(f"the program {command} is not installed, or is not on the PATH")
    if "=" in program:
        raise Malformed("the path of its program contains =; make a link to it in another folder")
    return {
        # The gateway starts a program in /, where an argument such as `.` would mean the whole file system.
        "command": [find_tool("env"), f"--chdir={folder}", str(folder / program), *entry.args],
        "environment": {name: value for name, value in environment.items() if name != variable},
        "credential_variable": variable,
    }, credential


def _remote(entry: Entry) -> tuple[dict[str, Any], str | None]:
    headers = [each for each in entry.headers.items() if each[0].lower() not in PROTOCOL_HEADERS]
    # To drop a header could widen what the server allows, as with one that asks for read-only access.
    if len(headers) > 1:
        raise Malformed(f"it has {len(headers)} headers, and the gateway sends only one, with the credential")
    header, credential = (headers[0][0], headers[0][1].strip()) if headers else (None, None)
    if credential is not None:
        credentials.check_secret(credential)
    return {"url": entry.address, "credential_header": header}, credential


def _expanded(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _expanded(each) for name, each in value.items()}
    if isinstance(value, list):
        return [*map(_expanded, value)]
    return expand(value) if isinstance(value, str) else value
