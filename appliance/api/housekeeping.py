"""The kernel's own work that spans the log and the vault. Each part can be cut short and done again."""

import asyncio
from functools import partial

from appliance.api.backend import Backend
from appliance.kernel import attachments, chores, lifecycle
from appliance.ledger.transaction import Transaction


async def do_chores(backend: Backend) -> None:
    try:
        for kind in await backend.run(lambda each: chores.kinds_due(backend.turn(each, backend.kernel_id))):
            while await backend.act(partial(chores.do_due, kind=kind)):
                pass
    finally:
        # Also when no entry can be recorded: a key that should be gone must not wait for that.
        for so_id in await backend.run(lambda transaction: list(transaction.state.erasing)):
            await finish_erasure(backend, so_id)


async def finish_erasure(backend: Backend, so_id: str) -> None:
    """For an object whose ERASURE_INITIATED is durable."""
    key_name = await backend.run(lambda transaction: transaction.state.objects[so_id].key_name)
    await asyncio.to_thread(backend.vault.erase, key_name)
    await backend.act(lambda turn: lifecycle.complete_erasure(turn, so_id))


async def sweep(backend: Backend) -> None:
    """Deletes content that the log has given up. What the log does not know stays: it may be behind."""
    names = await asyncio.to_thread(backend.vault.names)

    def given_up(transaction: Transaction) -> list[str]:
        state = transaction.state
        known = (name for name in names if name in state.attachments)
        return [name for name in known if not attachments.is_kept(state, state.attachments[name])]

    for name in await backend.run(given_up):
        await asyncio.to_thread(backend.vault.remove, name)
