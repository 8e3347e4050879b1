"""RegistryService."""

from appliance.api.backend import Backend
from appliance.api.calls import Service, reference
from appliance.kernel import registry
from appliance.ledger.transaction import Transaction
from appliance.wire import registry_pb2 as wire
from attestation.encoding import canonical
from attestation.encoding.ids import Name
from attestation.encoding.keys import Jwk
from attestation.errors import Malformed
from attestation.records.bundle import Bundle
from attestation.records.entry import Entry
from attestation.records.party import Party, Role
from attestation.records.proof import Proof
from attestation.rules.declarations import parse_declaration

ROLES = {wire.Role.Value(f"ROLE_{role}"): role for role in Role}


class RegistryService:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def describe(self) -> Service:
        return Service(
            wire.DESCRIPTOR.services_by_name["RegistryService"],
            {
                "RegisterParty": self._register_party,
                "LoadPolicy": self._load_policy,
                "RegisterType": self._register_type,
                "DesignateSession": self._designate_session,
            },
        )

    async def _register_party(
        self, request: wire.RegisterPartyRequest, proof: Proof
    ) -> wire.RegisterPartyResponse:
        if not ROLES.keys() >= set(request.roles):
            raise Malformed(f"the roles are {', '.join(Role)}")
        party = Party(
            canonical.convert(request.party_id, Name, "party_id"),
            Jwk.from_raw(request.public_key),
            tuple(sorted({ROLES[role] for role in request.roles})),
        )
        [entry] = await self._backend.change(
            proof, lambda turn: registry.register_party(turn.state, proof.caller, party)
        )
        return wire.RegisterPartyResponse(entry=reference(entry))

    async def _load_policy(self, request: wire.LoadPolicyRequest, proof: Proof) -> wire.LoadPolicyResponse:
        bundle = canonical.decode(request.bundle_json, Bundle, "the policy bundle")

        def load(turn: Transaction) -> Entry:
            [entry] = turn.once(proof, lambda: registry.load_policy(turn.state, proof.caller, bundle))
            # In the same commit, so that nothing is decided under a bundle that is not measured.
            self._backend.attester.current(turn)
            return entry

        entry = await self._backend.run(load)
        return wire.LoadPolicyResponse(entry=reference(entry), cap_profile_hash=bundle.profile.hash)

    async def _register_type(
        self, request: wire.RegisterTypeRequest, proof: Proof
    ) -> wire.RegisterTypeResponse:
        declaration = parse_declaration(request.declaration_json)
        [entry] = await self._backend.change(
            proof, lambda turn: registry.register_type(turn.state, proof.caller, declaration)
        )
        return wire.RegisterTypeResponse(entry=reference(entry), so_type_id=declaration.so_type_id)

    async def _designate_session(
        self, request: wire.DesignateSessionRequest, proof: Proof
    ) -> wire.DesignateSessionResponse:
        [entry] = await self._backend.change(
            proof, lambda turn: registry.designate_session(turn.state, proof.caller, request.session_id)
        )
        return wire.DesignateSessionResponse(entry=reference(entry))
