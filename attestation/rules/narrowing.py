"""The Narrowing Property (MJWT §5.2). Equal is allowed."""

from collections.abc import Sequence

from attestation.errors import Denied
from attestation.records.mandate import Mandate
from attestation.rules.deny_codes import DenyCode


def check_narrowing(child: Mandate, parent: Mandate) -> None:
    narrows = {
        "so_id": child.so_id == parent.so_id,
        "cedar_actions": _within(child.cedar_actions, parent.cedar_actions),
        "permitted_states": _within(child.permitted_states, parent.permitted_states),
        "permitted_phases": _within(child.permitted_phases, parent.permitted_phases),
        "exp": child.exp <= parent.exp,
        "mandate_ceiling": child.mandate_ceiling <= parent.mandate_ceiling,
        # The draft's six dimensions end here. A child could gain authority through these too.
        "nbf": (child.nbf or 0) >= (parent.nbf or 0),
        "human_principal_id": child.human_principal_id == parent.human_principal_id,
        "mission_ref": parent.mission_ref in (None, child.mission_ref),
        "zone_b_read": child.zone_b_read <= parent.zone_b_read,
        "zone_b_write": child.zone_b_write <= parent.zone_b_write,
    }
    if wider := [claim for claim, holds in narrows.items() if not holds]:
        raise Denied(DenyCode.NARROWING_VIOLATION, f"the mandate exceeds its parent in {', '.join(wider)}")


def _within(child: Sequence[str] | None, parent: Sequence[str] | None) -> bool:
    """An absent list permits everything, so to drop the parent's list is to widen it."""
    return parent is None or (child is not None and set(child) <= set(parent))
