"""
The transfer of an object to another kernel (SOV §9.1).

1. The source kernel closes the object's sessions and freezes the object.
2. The destination kernel records that it accepts or refuses the transfer, and never changes that answer.
3. The source kernel records the same answer. Until it has an answer, the object stays frozen.
"""

from collections.abc import Callable
from datetime import datetime
from functools import cache
from itertools import islice

from msgspec.structs import replace

from appliance.kernel.aps import passports
from appliance.kernel.core import roles
from appliance.kernel.core.decision import DecisionContext, Draft, Drafts
from appliance.kernel.core.entities import BoundMandate, OutgoingTransfer, Scope, SovereignObject
from appliance.kernel.core.state import State
from appliance.kernel.mandates import revocation
from appliance.kernel.objects import attachments, objects
from appliance.kernel.registry import party_revocation
from appliance.kernel.sessions import sessions
from appliance.kernel.succession.decisions import check_released
from attestation.encoding import canonical, times
from attestation.encoding.digests import sha256_hex
from attestation.errors import FailedPrecondition, Overloaded, checking
from attestation.records import events
from attestation.records.events.transfers import CarriedMandate, ExportedState, TransferRequirements
from attestation.records.governance.attachment import Attachment
from attestation.records.governance.so_type import ERASED
from attestation.records.governance.transfer import Attestor, Side, TransferRecord
from attestation.records.log.entry import Entry
from attestation.rules import agent_counts, confirmation, party_keys
from attestation.rules.aps import transfer as aps_transfer
from attestation.rules.controls import instructions, unique

MAX_EXPORTED_STATE_BYTES = 4 << 20
# No more mandates than this can fit, because each takes over 400 bytes.
MAX_EXPORTED_MANDATES = MAX_EXPORTED_STATE_BYTES // 400


def find_for_operator(ctx: DecisionContext, so_id: str) -> SovereignObject:
    roles.require_operator(ctx.state, ctx.caller)
    return objects.find(ctx.state, so_id)


def requirements_of(ctx: DecisionContext, target: SovereignObject) -> TransferRequirements:
    """
    Returns what the destination must have. Raises `FailedPrecondition` if the object has unfinished work.
    """
    objects.check_not_transferred(target)
    if reason := _unfinished(ctx, target):
        raise FailedPrecondition(f"the object cannot be transferred: {reason}")
    state = ctx.state
    with checking("the object cannot be transferred", FailedPrecondition):
        aps_transfer.check_can_leave(state, state.aps, target.so_id, ctx.now)
    agents = {name for name, end in state.tree_of(target).holders.items() if ctx.now.timestamp() < end}
    names = sorted({*target.designation_chain, *agents} & state.parties.keys())
    return TransferRequirements(
        so_type_id=target.so_type_id,
        declaration_sha256=_declared(state, target.so_type_id),
        cap_profile_hash=state.require_policy().hash,
        parties=tuple(state.parties[name] for name in names),
        revoked_parties=tuple(name for name in names if not state.live_party(name)),
        party_keys=party_keys.changed_keys(state, (state.parties[name] for name in names)),
        identities=aps_transfer.exported_identities(state.aps, target.so_id, ctx.now),
    )


def initiate(
    ctx: DecisionContext,
    so_id: str,
    peer_kia: str,
    to_log: str,
    entry_at: Callable[[int], Entry],
    *,
    takes_delegations: bool = False,
) -> Drafts:
    """Freezes the object. `takes_delegations` says whether the destination has shown that it reads them."""
    state, target = ctx.state, find_for_operator(ctx, so_id)
    check_released(state, so_id)
    needs, entry_at = requirements_of(ctx, target), cache(entry_at)
    if takes_delegations:
        delegated = aps_transfer.exported(state.aps, so_id, ctx.now)
    elif aps_transfer.may_stay_behind(state.aps, so_id, ctx.now):
        needs, delegated = replace(needs, identities=()), aps_transfer.Export((), (), ())
    else:
        # A destination that cannot read delegations could not even refuse, and the object would stay frozen.
        raise FailedPrecondition("the object has just been given a delegation; start the transfer again")
    held = list(islice(state.mandates_of(target), MAX_EXPORTED_MANDATES + 1))
    for session_id in state.open_sessions.get(so_id, {}):
        yield from sessions.close(ctx, session_id, "GEC_TRANSITIONED")
    exported = ExportedState(
        needs=needs,
        created_at=target.created_at,
        designation_chain=target.designation_chain,
        position=target.position.pairs,
        state_entered_at=target.state_entered_at,
        phase=target.current_phase,
        phase_entered_at=target.phase_entered_at,
        zone_a=target.zone_a,
        mandates=tuple(map(_carried, reversed(held))),
        attachments=tuple(
            attachments.index_entry(entry_at(state.attachments[name].log_index), name)
            for name in target.attachment_ids
        ),
        agent_counts=agent_counts.exported(state.agent_counts, state.mandates, (m.claims.jti for m in held)),
        delegations=delegated.delegations,
        delegation_counts=delegated.counts,
        custodians=delegated.custodians,
        withdrawn_consents=state.controls.consents.withdrawn_on(so_id, target.human_principal_id),
    )
    if len(held) > MAX_EXPORTED_MANDATES or len(canonical.encode(exported)) > MAX_EXPORTED_STATE_BYTES:
        parent = aps_transfer.with_most_children(state.aps, so_id, ctx.now)
        advice = f"; revoke {parent} to leave its descendants behind" if parent else ""
        raise Overloaded(
            "the object's mandates, delegations and Attachment Index take more than "
            f"{MAX_EXPORTED_STATE_BYTES >> 20} MiB{advice}"
        )
    own = state.require_identity().certificate.log_id
    record = TransferRecord(1, ctx.moment.uuid7("move"), so_id, own, to_log, exported.hash, ctx.now)
    yield Draft(events.TransferInitiated(record, exported, peer_kia), Scope(so_id))


def attest(ctx: DecisionContext, record: TransferRecord, side: Side) -> Attestor:
    return Attestor.of(
        record, side, ctx.state.require_identity().manifest.claims.attestation_certificate, ctx.signer
    )


def check_requirements(state: State, needs: TransferRequirements, now: datetime) -> None:
    """Checks that this kernel, as the destination, has the object's type, policy bundle and parties."""
    if needs.so_type_id not in state.types or _declared(state, needs.so_type_id) != needs.declaration_sha256:
        raise FailedPrecondition(
            f"the destination lacks the type {needs.so_type_id}, or declares it differently"
        )
    if state.require_policy().hash != needs.cap_profile_hash:
        raise FailedPrecondition("the destination has another policy bundle in force")
    for party in needs.parties:
        name = party.party_id
        if name in state.parties and (name in needs.revoked_parties) == bool(state.live_party(name)):
            raise FailedPrecondition(f"the party {name} is revoked at only one of the two kernels")
        own = state.parties.get(name)
        if own is None or (own.roles, own.agent_class) != (party.roles, party.agent_class):
            raise FailedPrecondition(
                f"the destination lacks the party {party.party_id}, or has other roles for it"
            )
    with checking("the destination cannot take the object", FailedPrecondition):
        party_keys.check_same_keys(state, needs)
        aps_transfer.check_identities(state, state.aps, needs.identities)
    for holder in (aps_transfer.merged(state.aps, each) for each in needs.identities):
        keys = holder.history.in_force(now) if holder.passport_expires_at else ()
        if any(passports.is_privileged(state, key.fingerprint) for key in keys):
            raise FailedPrecondition(
                f"the agent {holder.history.did} has the key of a human or an operator of the destination"
            )
    with checking("the destination was restored from a backup", FailedPrecondition):
        confirmation.check_parties_confirmed(state, (party.party_id for party in needs.parties))


def check_incoming(state: State, record: TransferRecord, exported: ExportedState, now: datetime) -> None:
    check_requirements(state, exported.needs, now)
    if (known := state.objects.get(record.so_id)) and not (
        known.outgoing_transfer and known.outgoing_transfer.done
    ):
        raise FailedPrecondition(
            "the destination already has the object, or has not yet recorded that it left"
        )
    for name, so_id in unique.holders(
        state.controls, state.types[exported.needs.so_type_id], exported.zone_a
    ).items():
        if so_id != record.so_id:
            raise FailedPrecondition(
                f"another object at the destination has the same {name}, which must be unique"
            )
    carried = {each.claims.jti: each for each in exported.mandates}
    for earlier in state.mandates_of(known) if known else ():
        if not _preserves(carried.get(jti := earlier.claims.jti), _carried(earlier)):
            raise FailedPrecondition(
                f"the transfer omits or alters the mandate {jti}, or its revocation or constraints"
            )
    with checking("the destination cannot take the object", FailedPrecondition):
        aps_transfer.check_arriving(state, state.aps, record.so_id, exported, now)
    names = (Attachment.read(each).attachment_id for each in exported.attachments)
    owners = {
        *(bound.claims.so_id for each in exported.mandates if (bound := state.mandates.get(each.claims.jti))),
        *(indexed.entry.so_id for name in names if (indexed := state.attachments.get(name))),
    }
    if owners - {record.so_id}:
        raise FailedPrecondition(
            "another object at the destination has a mandate or an attachment with the same id"
        )


def accept(
    ctx: DecisionContext, record: TransferRecord, exported: ExportedState, outgoing: Attestor
) -> Drafts:
    check_incoming(ctx.state, record, exported, ctx.now)
    principal = exported.designation_chain[0]
    for reference in exported.withdrawn_consents:
        if not ctx.state.controls.consents.withdrawal(reference, principal):
            yield Draft(events.ConsentWithdrawn(reference, principal, record.transition_id))
    for each in aps_transfer.changes(ctx.state.aps, exported.needs.identities):
        yield Draft(events.IdentityTransferred(each.did, each))
    yield Draft(
        events.GecTransitioned(record, outgoing, attest(ctx, record, "incoming"), exported),
        Scope(record.so_id),
    )


def conclude(
    ctx: DecisionContext,
    outgoing_transfer: OutgoingTransfer,
    ending: events.GecTransitioned | events.TransferAborted,
) -> Drafts:
    """Records the destination's answer, unless another task has already recorded it."""
    if outgoing_transfer.deed.transition_id not in ctx.state.transfer_outcomes:
        yield Draft(ending, Scope(outgoing_transfer.deed.so_id))
        if isinstance(ending, events.TransferAborted):
            yield from party_revocation.after_aborted_transfer(ctx, outgoing_transfer.deed.so_id)


def _unfinished(ctx: DecisionContext, target: SovereignObject) -> str | None:
    state, so_id = ctx.state, target.so_id
    if target.pending_escalations or state.aps.held_on(so_id):
        return "a human must first decide its escalations"
    if so_id in state.controls.running:
        return "a tool call is changing it; try again when that has ended"
    if revocation.is_unfinished(state, target):
        return "the revocation of its mandates is still being recorded; try again shortly"
    if so_id in state.erasing or target.current_phase == ERASED:
        return "its Zone B is erased"
    if jti := instructions.blocks_transfer(state, so_id, ctx.now):
        return f"a standing instruction cannot be transferred, so first revoke its mandate {jti}"
    if state.controls.consents.blocks_transfer(so_id):
        return "a restore may have lost the withdrawal of its consent; see `gec mandate confirm-consents`"
    return _unfinished_tool_use(ctx, so_id)


def _unfinished_tool_use(ctx: DecisionContext, so_id: str) -> str | None:
    state = ctx.state
    if until := state.aps.retention_end(so_id, ctx.now):
        return f"its tool calls are kept for auditors until {times.show(until)}, and cannot be transferred"
    own = state.aps.of_object.get(so_id, ())
    for kind, name in state.deadlines:
        if kind == "call" and state.aps.calls[name].about.delegation_ref in own:
            return "a tool call is running"
        session_id = state.peerings[name].session_id if kind == "peering" else None
        if session_id and state.sessions[session_id].so_id == so_id:
            return "a transaction with a peer is open"
    return None


def _preserves(later: CarriedMandate | None, known: CarriedMandate) -> bool:
    """
    Returns whether a returning mandate keeps its token and all known revocations and constraints.

    This can fail only if a kernel was restored from a backup.
    """
    return (
        later is not None
        and later.token_sha256 == known.token_sha256
        and bool(later.revocation) >= bool(known.revocation)
        and set(later.constraints) >= set(known.constraints)
    )


def _declared(state: State, so_type_id: str) -> str:
    return sha256_hex(canonical.encode(state.types[so_type_id]))


def _carried(bound: BoundMandate) -> CarriedMandate:
    constraints = tuple((each.hem_id, each.text) for each in bound.constraints)
    return CarriedMandate(
        bound.claims, bound.token_hash, bound.kernel_signed, bound.revocation, bound.suspended, constraints
    )
