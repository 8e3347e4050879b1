"""
Stores, reads and deletes the whole arguments and the results of tool calls.

They are in the attachments' vault under their object's key, so the object's erasure covers them.
"""

import asyncio
import logging
from datetime import datetime
from typing import TYPE_CHECKING

from appliance.gateway.messages import arguments
from appliance.kernel.aps import call_content
from appliance.kernel.aps.call_content import Item, Part
from appliance.kernel.core.state import State
from appliance.kernel.objects import attachments
from appliance.ledger.transaction import Transaction
from appliance.ledger.vault import Vault
from appliance.service.backend import Backend
from attestation.encoding import jose
from attestation.errors import FailedPrecondition, GecError, Overloaded, VerificationError
from attestation.records.governance import human_decision
from attestation.records.governance.human_decision import HumanDecision
from attestation.records.governance.proof import Proof

if TYPE_CHECKING:
    # That module imports the mcp package, which a kernel without upstreams does not need.
    from appliance.gateway.messages.results import Output

# A kept item's name continues with the end of its retention period, so the vault's index finds those due.
HELD, KEPT = "held", "kept"
MAX_BYTES = 64 << 20
# The maximum number of kept items to delete each time that the timers run.
BATCH = 256

logger = logging.getLogger(__name__)


def keep_arguments(vault: Vault, state: State, call_id: str, content: bytes) -> None:
    """Stores the arguments of a call that has just been decided. Call it before the commit."""
    if (call := state.aps.calls.get(call_id)) is None:
        return
    target = call_content.object_of(state, call)

    def keep(until: datetime | None) -> None:
        # Storing them would give the object a key again.
        if attachments.is_erased(state, target.so_id):
            raise FailedPrecondition("the object's content is erased, so the call's arguments cannot be kept")
        _put(vault, Item(call_id, "arguments", target.key_name, until), content)

    if call.kept_until:
        keep(call.kept_until)
    if call.state == "HELD":
        try:
            keep(None)
        except (FailedPrecondition, Overloaded) as error:
            # The call can still be approved if its facts have all of its arguments.
            logger.error("the arguments of the held call %s cannot be kept: %s", call_id, error)


async def keep_result(backend: Backend, call_id: str, output: "Output") -> None:
    """Stores the result of a call that is kept. The tool has run, so a failure here is only logged."""

    def look(transaction: Transaction) -> tuple[Item, bool]:
        target = call_content.object_of(state := transaction.state, call := state.aps.calls[call_id])
        return Item(call_id, "result", target.key_name, call.kept_until), attachments.is_erased(
            state, target.so_id
        )

    try:
        item, is_erased = await backend.run(look)
        if is_erased:
            return
        content = b"{%b}" % b",".join(
            b'"%b":%b' % (name.encode(), each) for name, each in output.members.items()
        )
        await asyncio.to_thread(_put, backend.vault, item, content)
        # If an erasure has overtaken this, storing the result has created a new key.
        if (await backend.run(look))[1]:
            await asyncio.to_thread(backend.vault.erase, item.key_name)
    except GecError as error:
        logger.error("the result of the call %s cannot be kept: %s", call_id, error)


async def read(backend: Backend, proof: Proof, call_id: str, part: Part) -> bytes:
    """Returns a part as JSON. The arguments are in the canonical form that their hash covers."""
    item = await backend.read(proof, lambda ctx: call_content.find_readable(ctx, call_id, part))
    content = await asyncio.to_thread(_open, backend.vault, item)
    if part == "result":
        return content
    return await backend.gateway.workers.requests.run(arguments.canonical_form, content)


async def check_approvable(backend: Backend, proof: Proof, signed_decision: str) -> None:
    """
    Refuses an approval of a call whose arguments the human cannot have been shown.

    Otherwise, whoever fills the token or deletes a row could have a call approved unseen.
    """
    try:
        # The claims are unverified here. The decision itself verifies them, and reports any defect.
        choice = jose.parse(signed_decision, "the decision", human_decision.MAX_LENGTH).read(HumanDecision)
    except GecError:
        return
    if choice.decision not in human_decision.APPROVALS:
        return
    try:
        if item := await backend.read(proof, lambda ctx: call_content.find_needed(ctx, choice.hem_id)):
            await asyncio.to_thread(_open, backend.vault, item)
    except FailedPrecondition as error:
        raise FailedPrecondition(f"the call cannot be approved, only refused, because {error}") from error


async def delete_due(backend: Backend) -> None:
    """Deletes the arguments of calls that are no longer held, and whatever has outlasted its retention."""
    vault = backend.vault
    held = await asyncio.to_thread(vault.names_between, HELD, "0", "g")

    def look(transaction: Transaction) -> tuple[list[str], datetime | None]:
        calls = ((name, transaction.state.aps.calls.get(name.removeprefix(HELD))) for name in held)
        ended = [name for name, call in calls if call is None or call.state != "HELD"]
        return ended, None if transaction.moment.clock_fault else transaction.now

    ended, now = await backend.run(look)
    expired = await asyncio.to_thread(vault.names_between, KEPT, "0", _sortable(now)) if now else []
    for name in *ended, *expired[:BATCH]:
        await asyncio.to_thread(vault.remove, name)


def _open(vault: Vault, item: Item) -> bytes:
    try:
        return vault.open(_name(item), item.key_name, _context(item), MAX_BYTES)
    except VerificationError as error:
        raise FailedPrecondition(
            f"the kernel cannot read the call's {item.part}: nothing was stored, or it is lost or damaged"
        ) from error


def _put(vault: Vault, item: Item, content: bytes) -> None:
    vault.check_key_not_lost(item.key_name)
    # A commit that failed may have left the item behind, and the agent may then send the same intent again.
    vault.remove(_name(item))
    vault.keep(_name(item), item.key_name, _context(item), content)


def _name(item: Item) -> str:
    if item.kept_until is None:
        return HELD + item.call_id
    return KEPT + _sortable(item.kept_until) + item.call_id + item.part


def _sortable(moment: datetime) -> str:
    return f"{int(moment.timestamp()):012d}"


def _context(item: Item) -> bytes:
    return f"soos-gec tool call 1:{_name(item)}".encode()
