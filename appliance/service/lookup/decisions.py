"""A page of the decisions on an agent's requests, as the auditor's view shows them."""

from functools import partial

from appliance.kernel.agents import activity
from appliance.kernel.lookup.summaries import Summary
from appliance.service import history
from appliance.service.backend import Backend
from attestation.audit.view.rows import Row, one_per_request
from attestation.records import events
from attestation.records.governance.proof import Proof


async def of_agent(
    backend: Backend, proof: Proof, agent: str, page: str
) -> tuple[list[tuple[Row, Summary]], str]:
    """Returns the rows that the caller may read, each with its object, and the name of the next page."""
    found = await backend.read(proof, lambda ctx: activity.candidates(ctx, "decision", agent, page))
    readable: dict[int, Summary] = {}
    for log_index, so_id in found.items:
        event = None if so_id else (await backend.entry(log_index)).event
        about = event if isinstance(event, events.CreationDenied) else so_id
        # Each object takes a policy query, so each gets its own turn on the writer.
        if summary := await backend.read_again(proof, partial(activity.readable_history, about=about)):
            readable[log_index] = summary
    rows = await history.rows_around(backend, [each for each in found.items if each[0] in readable])
    shown = [(row, readable[row.log_index]) for row in one_per_request(rows) if row.log_index in readable]
    return shown[::-1], found.next_page
