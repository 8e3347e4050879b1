"""What `gec dev` does at each start in a folder that `gec mcp init` has prepared."""

import json
import re
from datetime import UTC, datetime, timedelta

from appliance.authoring.folder import Source, read_folder
from appliance.authoring.tools import starter
from appliance.client import Client, aps
from appliance.dev import folders, policy_loading
from appliance.dev.layout import AGENT, OPERATOR, PRINCIPAL, DevFolder
from appliance.dev.processes import GEC
from appliance.dev.seeding import connect
from appliance.disclosure.settings import Endpoints
from appliance.host import disk
from attestation.encoding import files
from attestation.errors import GecError, Malformed, checking
from attestation.records.aps.delegation import Delegation

LIFETIME = timedelta(days=365)
# The names of the object that the calls are recorded on, and of the entry in mcp.json.
OBJECT, ENTRY = "development", "gec"


def read_policy(folder: DevFolder) -> Source | None:
    """Returns the folder's valid policy, or None if `gec mcp init` has not prepared the folder."""
    if not folders.is_claimed(folder.path, "mcp-init"):
        return None
    source = read_folder(folder.policy)
    # To serve with the previous policy would hide that an edit has no effect.
    with checking(f"the policy in {folder.policy}", Malformed):
        source.build()
    return source


def make_delegation(folder: DevFolder) -> None:
    """Signs a delegation of all servers' tools from the principal to the agent, unless the folder has one."""
    if not folder.delegation.exists():
        agent = aps.did_of(folder.key(AGENT).public_key())
        signed = aps.issue_delegation(
            folder.key(PRINCIPAL),
            agent,
            scopes=[f"{starter.SCOPE}:*"],
            lifetime=LIFETIME,
            reversibility="irreversible",
        )
        disk.write_file(folder.delegation, f"{signed}\n")


def start(folder: DevFolder, source: Source, endpoints: Endpoints) -> list[str]:
    """Puts the folder's files in force, and returns any warnings. It is safe to run again."""
    loaded = policy_loading.load(folder, source, endpoints.grpc)
    warnings = [*loaded.warnings]
    warnings += (f"{folder.policy} permits no action on {each}" for each in loaded.without_policy)
    with (
        connect(folder, endpoints.grpc, OPERATOR) as operator,
        connect(folder, endpoints.grpc, PRINCIPAL) as principal,
    ):
        warnings += _seal_credentials(folder, operator)
        make_delegation(folder)
        try:
            _register_delegation(folder, operator, principal)
        except GecError as error:
            warnings.append(
                f"the agent can call no tool: {error}. For a new delegation, delete {folder.delegation} and "
                "restart this command"
            )
    return warnings + write_client_file(folder, endpoints)


def write_client_file(folder: DevFolder, endpoints: Endpoints) -> list[str]:
    """Writes mcp.json, or updates only the kernel's address in it. Returns any warnings."""
    if not folder.client_file.exists():
        given = (
            "--trust",
            folder.trust,
            "--key",
            folder.keys / f"{AGENT}.pem",
            "--delegation",
            folder.delegation,
        )
        words = [*GEC[1:], "mcp", "connect", endpoints.https, *map(str, given), "--allow-simulated"]
        # LangChain requires `transport`, and passes any key that it does not know, such as `type`, to a call.
        entry = {"command": GEC[0], "args": words, "transport": "stdio"}
        disk.write_file(folder.client_file, json.dumps({"mcpServers": {ENTRY: entry}}, indent=2) + "\n")
        return []
    text = files.read_text(folder.client_file)
    updated = re.sub(r'("connect",\s*")https://127\.0\.0\.1:[0-9]+', rf"\g<1>{endpoints.https}", text)
    if updated == text:
        return []
    disk.write_file(folder.client_file.resolve(), updated)
    return [f"the previous port is in use, so {folder.client_file} has changed; update any copy of its entry"]


def _seal_credentials(folder: DevFolder, operator: Client) -> list[str]:
    """Gives each waiting credential to the kernel, and deletes its file. Returns any warnings."""
    warnings = []
    for path in sorted(folder.credentials.glob("[!.]*")):
        try:
            operator.upstreams.set_credential(path.name, files.read_text(path).strip())
            path.unlink()
        except GecError as error:
            warnings.append(f"the credential in {path} is not sealed: {error}")
    return warnings


def _register_delegation(folder: DevFolder, operator: Client, principal: Client) -> None:
    """Registers the delegation once. One that a human has revoked is never replaced without being asked."""
    record = Delegation.parse(text := files.read_token(folder.delegation))
    if not record.authority.time.spans(datetime.now(UTC)):
        raise Malformed("its delegation has expired")
    own = (each for each in principal.list_objects() if each.so_type_id == starter.TYPE_ID)
    if (target := next((each for each in own if each.zone_a["name"] == OBJECT), None)) is None:
        operator.passports.record_standing(aps.did_of(folder.key(PRINCIPAL).public_key()), root_for=PRINCIPAL)
        target = principal.create_object(starter.TYPE_ID, {"name": OBJECT})
    known = {each.delegation_id: each for each in principal.passports.delegations(target.so_id)}
    if record.delegation_id not in known:
        passport = aps.issue_passport(
            folder.key(AGENT), name="mcp-client", owner=PRINCIPAL, lifetime=LIFETIME
        )
        principal.passports.delegate(text, so_id=target.so_id, passport=passport)
    elif known[record.delegation_id].revoked:
        raise Malformed("its delegation is revoked")
