"""The steps that time alone brings about. The agenda follows from the log, so a restart loses none."""

from appliance.kernel import lifecycle, resolutions, sessions
from appliance.kernel.state import Chore
from appliance.kernel.turn import Drafts, Turn

# For one commit, so that callers do not wait behind a long list.
BATCH = 64


def do_due(turn: Turn) -> Drafts:
    now, agenda = turn.now.timestamp(), turn.state.agenda
    due = [chore for chore, at in agenda.items() if at <= now and not _must_wait(turn, *chore)]
    for kind, name in due[:BATCH]:
        # An earlier one may have settled it.
        if (kind, name) not in agenda:
            continue
        if kind == "phase":
            yield from lifecycle.automatic_step(turn, name)
        elif kind == "escalation":
            yield from resolutions.time_out(turn, name)
        else:
            revoked = turn.state.mandates[turn.state.sessions[name].mandate_id].revoked
            yield from sessions.close(turn, name, "MANDATE_REVOKED" if revoked else "MANDATE_EXPIRED")


def _must_wait(turn: Turn, kind: Chore, name: str) -> bool:
    return kind == "session" and bool(sessions.pending_in(turn.state, turn.state.sessions[name]))
