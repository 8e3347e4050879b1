"""The handlers of RegistryService, which manages parties, object types and policy bundles."""

from collections.abc import AsyncIterator
from functools import partial

from appliance.api.dispatch import Rpc, Service
from appliance.api.documents import from_operator
from appliance.api.grpc.replies import reference
from appliance.kernel.core.decision import DecisionContext
from appliance.kernel.registry import keys, party_revocation, registry
from appliance.service.backend import Backend
from appliance.service.policy import load_policy, register_type
from appliance.wire import registry_pb2 as wire
from attestation.encoding import canonical
from attestation.encoding.ids import Name
from attestation.encoding.keys import Jwk
from attestation.errors import Malformed
from attestation.records.events import AuthoritiesSet, DelegationRevoked, MandateRevoked, PartyRevoked
from attestation.records.governance.bundle import Bundle
from attestation.records.governance.party import AGENT_CLASSES, Authority, Party, Role
from attestation.records.governance.proof import Proof
from attestation.rules.declarations import parse_declaration

ROLES = {wire.Role.Value(f"ROLE_{role}"): role for role in Role}
AUTHORITIES = {wire.Authority.Value(f"AUTHORITY_{each}"): each for each in Authority}
# The number of parties that one operation of the writer describes.
PAGE = 64


class RegistryService:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def describe(self) -> Service:
        return Service(
            wire.DESCRIPTOR.services_by_name["RegistryService"],
            {
                "RegisterParty": Rpc(self._register_party, urgent=False, console=False),
                "RevokeParty": Rpc(self._revoke_party, urgent=True, console=False),
                "ListUnconfirmedParties": Rpc(self._list_unconfirmed, urgent=False, console=False),
                "ConfirmParty": Rpc(self._confirm_party, urgent=False, console=False),
                "ListParties": Rpc(self._list_parties, urgent=False, console=False),
                "AddPartyKey": Rpc(self._add_key, urgent=_is_rotation, console=False),
                "RemovePartyKey": Rpc(self._remove_key, urgent=True, console=False),
                "ReplacePartyKey": Rpc(self._replace_key, urgent=True, console=False),
                "SetAuthorities": Rpc(self._set_authorities, urgent=False, console=False),
                "GetCaller": Rpc(self._get_caller, urgent=False, console=True),
                "ListTypes": Rpc(self._list_types, urgent=False, console=True),
                "LoadPolicy": Rpc(self._load_policy, urgent=False, console=False),
                "RegisterType": Rpc(self._register_type, urgent=False, console=False),
                "DesignateSession": Rpc(self._designate_session, urgent=False, console=False),
                "SubmitRevocation": Rpc(self._submit_revocation, urgent=True, console=False),
            },
        )

    async def _register_party(
        self, request: wire.RegisterPartyRequest, proof: Proof
    ) -> wire.RegisterPartyResponse:
        if not ROLES.keys() >= set(request.roles):
            raise Malformed(f"a role is unknown; the roles are {', '.join(Role)}")
        agent_class = request.agent_class or 1
        if agent_class not in AGENT_CLASSES:
            raise Malformed("agent_class must be 1, 2 or 3")
        party = Party(
            canonical.convert(request.party_id, Name, "party_id"),
            Jwk.from_raw(request.public_key),
            tuple(sorted({ROLES[role] for role in request.roles})),
            agent_class,
        )
        [entry] = await self._backend.change(proof, lambda ctx: registry.register_party(ctx, party))
        return wire.RegisterPartyResponse(entry=reference(entry))

    async def _revoke_party(self, request: wire.RevokePartyRequest, proof: Proof) -> wire.RevokePartyResponse:
        entries = await self._backend.change(
            proof, lambda ctx: party_revocation.revoke_party(ctx, request.party_id, request.reason)
        )
        if entries[0].event_as(PartyRevoked).in_steps:
            revoked = await self._backend.cascades.result(
                lambda state: state.party_totals.get(request.party_id)
            )
        else:
            # This repeats a call that an earlier release answered.
            revoked = sum(isinstance(each.event, MandateRevoked | DelegationRevoked) for each in entries)
        return wire.RevokePartyResponse(entry=reference(entries[0]), revoked=revoked)

    async def _list_unconfirmed(
        self, _: wire.ListUnconfirmedPartiesRequest, proof: Proof
    ) -> AsyncIterator[wire.ListUnconfirmedPartiesResponse]:
        for party, held_keys, authorities in await self._backend.read(proof, registry.list_unconfirmed):
            yield wire.ListUnconfirmedPartiesResponse(
                party_id=party.party_id,
                # A person who is not signed in has no key.
                key_fingerprint=next(iter(held_keys), ""),
                other_keys=held_keys[1:],
                roles=[f"ROLE_{role}" for role in party.roles],
                authorities=[
                    wire.TypeAuthorities(so_type_id=kind, authorities=[f"AUTHORITY_{each}" for each in held])
                    for kind, held in authorities.items()
                ],
            )

    async def _confirm_party(
        self, request: wire.ConfirmPartyRequest, proof: Proof
    ) -> wire.ConfirmPartyResponse:
        [entry] = await self._backend.change(proof, lambda ctx: registry.confirm_party(ctx, request.party_id))
        return wire.ConfirmPartyResponse(entry=reference(entry))

    async def _list_parties(
        self, _: wire.ListPartiesRequest, proof: Proof
    ) -> AsyncIterator[wire.ListPartiesResponse]:
        names = await self._backend.read(proof, keys.visible_parties)
        for start in range(0, len(names), PAGE):
            page = partial(_describe_parties, names[start : start + PAGE])
            for listed in await self._backend.read_again(proof, page):
                yield _listed(listed)

    async def _add_key(self, request: wire.AddPartyKeyRequest, proof: Proof) -> wire.AddPartyKeyResponse:
        signed = request.signed_request, request.signed_approval, request.signed_removal
        entries = await self._backend.change(proof, lambda ctx: keys.add_key(ctx, *signed))
        return wire.AddPartyKeyResponse(entry=reference(entries[-1]))

    async def _remove_key(
        self, request: wire.RemovePartyKeyRequest, proof: Proof
    ) -> wire.RemovePartyKeyResponse:
        [entry] = await self._backend.change(proof, lambda ctx: keys.remove_key(ctx, request.signed_removal))
        return wire.RemovePartyKeyResponse(entry=reference(entry))

    async def _replace_key(
        self, request: wire.ReplacePartyKeyRequest, proof: Proof
    ) -> wire.ReplacePartyKeyResponse:
        signed = request.signed_request, request.operator_approval, request.human_approval
        [entry] = await self._backend.change(proof, lambda ctx: keys.replace_key(ctx, *signed))
        return wire.ReplacePartyKeyResponse(entry=reference(entry))

    async def _set_authorities(
        self, request: wire.SetAuthoritiesRequest, proof: Proof
    ) -> wire.SetAuthoritiesResponse:
        if not AUTHORITIES.keys() >= set(request.authorities):
            raise Malformed(f"an authority is unknown; the authorities are {', '.join(Authority)}")
        authorities = tuple(sorted({AUTHORITIES[each] for each in request.authorities}))
        granted = AuthoritiesSet(request.party_id, request.so_type_id, authorities)
        [entry] = await self._backend.change(proof, lambda ctx: registry.set_authorities(ctx, granted))
        return wire.SetAuthoritiesResponse(entry=reference(entry))

    async def _get_caller(self, _: wire.GetCallerRequest, proof: Proof) -> wire.GetCallerResponse:
        party = await self._backend.read(proof, registry.find_caller)
        return wire.GetCallerResponse(party_id=party.party_id, roles=[f"ROLE_{role}" for role in party.roles])

    async def _list_types(
        self, _: wire.ListTypesRequest, proof: Proof
    ) -> AsyncIterator[wire.ListTypesResponse]:
        for declaration in await self._backend.read(proof, registry.list_types):
            yield wire.ListTypesResponse(declaration_json=canonical.encode(declaration).decode())

    async def _load_policy(self, request: wire.LoadPolicyRequest, proof: Proof) -> wire.LoadPolicyResponse:
        bundle = await from_operator(self._backend, proof, _parse_bundle, request.bundle_json)
        entry = await load_policy(self._backend, proof, bundle)
        return wire.LoadPolicyResponse(entry=reference(entry), cap_profile_hash=bundle.profile.hash)

    async def _register_type(
        self, request: wire.RegisterTypeRequest, proof: Proof
    ) -> wire.RegisterTypeResponse:
        declaration = await from_operator(self._backend, proof, parse_declaration, request.declaration_json)
        entry = await register_type(self._backend, proof, declaration)
        return wire.RegisterTypeResponse(entry=reference(entry), so_type_id=declaration.so_type_id)

    async def _designate_session(
        self, request: wire.DesignateSessionRequest, proof: Proof
    ) -> wire.DesignateSessionResponse:
        [entry] = await self._backend.change(
            proof, lambda ctx: registry.designate_session(ctx, request.session_id)
        )
        return wire.DesignateSessionResponse(entry=reference(entry))

    async def _submit_revocation(
        self, request: wire.SubmitRevocationRequest, proof: Proof
    ) -> wire.SubmitRevocationResponse:
        [entry] = await self._backend.change(proof, lambda ctx: registry.revoke(ctx, request.revocation))
        await self._backend.renew_manifest()
        return wire.SubmitRevocationResponse(entry=reference(entry))


def _is_rotation(request: wire.AddPartyKeyRequest) -> bool:
    return bool(request.signed_removal)


def _describe_parties(names: list[str], ctx: DecisionContext) -> list[keys.ListedParty]:
    return [keys.describe(ctx.state, name) for name in names]


def _listed(listed: keys.ListedParty) -> wire.ListPartiesResponse:
    return wire.ListPartiesResponse(
        party_id=listed.party.party_id,
        roles=[f"ROLE_{role}" for role in listed.party.roles],
        agent_class=listed.party.agent_class,
        status=listed.status,
        groups=listed.groups,
        paused=listed.paused,
        keys=[
            wire.PartyKey(
                fingerprint=held.key.fingerprint,
                label=held.label,
                origin=held.origin,
                added_at=held.added_at,
                removed_at=held.removed_at,
            )
            for held in listed.keys
        ],
    )


def _parse_bundle(text: str) -> Bundle:
    return canonical.decode(text, Bundle, "the policy bundle")
