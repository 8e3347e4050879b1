"""The handlers of SignInService."""

from collections.abc import AsyncIterator
from typing import Annotated

from msgspec import Meta

from appliance.api.dispatch import Rpc, Service
from appliance.api.grpc.replies import reference
from appliance.kernel.core import roles
from appliance.kernel.core.decision import DecisionContext
from appliance.kernel.registry import sign_ins
from appliance.service.backend import Backend
from appliance.service.sign_in.workflows import (
    Attempt,
    SignInStatus,
    SignInWorkflows,
    read_provider,
    status_of,
)
from appliance.service.tools.upstreams import check_salt
from appliance.wire import sign_in_pb2 as wire
from attestation.encoding import canonical
from attestation.encoding.digests import HexDigest
from attestation.encoding.keys import Jwk
from attestation.errors import Malformed
from attestation.records.governance.party import Role
from attestation.records.governance.proof import Proof

MAX_NAMES = 64
Code = Annotated[str, canonical.matching(r"^[ -~]{1,8192}\Z", "1 to 8192 printable ASCII characters")]
Verifier = Annotated[str, canonical.matching(r"^[A-Za-z0-9._~-]{43,128}\Z", "a PKCE code verifier")]
Subject = Annotated[str, Meta(min_length=1, max_length=255)]


class SignInService:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._workflows = SignInWorkflows(backend)

    def describe(self) -> Service:
        return Service(
            wire.DESCRIPTOR.services_by_name["SignInService"],
            {
                "SignIn": Rpc(self._sign_in, urgent=False, console=True),
                "SignOut": Rpc(self._sign_out, urgent=True, console=True),
                "GetDisplayNames": Rpc(self._get_names, urgent=False, console=True),
                "SetSignInProvider": Rpc(
                    self._set_provider, urgent=lambda request: not request.provider_json, console=False
                ),
                "ListPeople": Rpc(self._list_people, urgent=False, console=False),
                "LinkPerson": Rpc(
                    self._link,
                    urgent=lambda request: bool(request.party_id and request.subject),
                    console=False,
                ),
                "EndSignIns": Rpc(self._end, urgent=True, console=False),
            },
        )

    async def _sign_in(self, request: wire.SignInRequest, proof: Proof) -> wire.SignInResponse:
        attempt = Attempt(
            canonical.convert(request.code, Code, "the code"),
            canonical.convert(request.code_verifier, Verifier, "the code verifier"),
            canonical.convert(request.salt, HexDigest, "the salt"),
            canonical.convert({"kty": "OKP", "crv": "Ed25519", "x": request.public_key}, Jwk, "the key"),
        )
        found = await self._workflows.sign_in(proof, attempt)
        return wire.SignInResponse(party_id=found.party_id, groups=found.groups, ends_at=found.ends_at)

    async def _sign_out(self, _: wire.SignOutRequest, proof: Proof) -> wire.SignOutResponse:
        [entry] = await self._backend.change(proof, sign_ins.sign_out)
        return wire.SignOutResponse(entry=reference(entry))

    async def _get_names(
        self, request: wire.GetDisplayNamesRequest, proof: Proof
    ) -> wire.GetDisplayNamesResponse:
        await self._backend.read(
            proof, lambda ctx: roles.require_party(ctx.state, ctx.caller, Role.HUMAN_PRINCIPAL)
        )
        if len(request.party_ids) > MAX_NAMES:
            raise Malformed(f"ask for at most {MAX_NAMES} names at a time")
        people = [await self._workflows.person(each) for each in set(request.party_ids)]
        return wire.GetDisplayNamesResponse(
            names={each.party_id: each.name for each in people if each and each.name}
        )

    async def _set_provider(
        self, request: wire.SetSignInProviderRequest, proof: Proof
    ) -> wire.SetSignInProviderResponse:
        if request.client_secret:
            check_salt(request.salt)
        provider = read_provider(request.provider_json)
        entry = await self._workflows.set_provider(proof, provider, request.client_secret)
        return wire.SetSignInProviderResponse(
            entry=reference(entry),
            redirect_uri=self._backend.sign_in.redirect_uri,
            unlinked_humans=await self._backend.run(lambda each: sign_ins.unlinked_humans(each.state)),
        )

    async def _list_people(
        self, _: wire.ListPeopleRequest, proof: Proof
    ) -> AsyncIterator[wire.ListPeopleResponse]:
        for each in await self._backend.read(proof, _everyone):
            reply = wire.ListPeopleResponse(
                party_id=each.party_id, groups=each.groups, ends_at=each.ends_at, revoked=each.revoked
            )
            if person := await self._workflows.person(each.party_id):
                reply.subject, reply.name, reply.email = person.subject, person.name, person.email
            yield reply

    async def _link(self, request: wire.LinkPersonRequest, proof: Proof) -> wire.LinkPersonResponse:
        if request.no_account:
            if request.subject:
                raise Malformed("a party without an account has no subject")
            [entry] = await self._backend.change(
                proof, lambda ctx: sign_ins.state_no_account(ctx, request.party_id)
            )
            return wire.LinkPersonResponse(entry=reference(entry))
        check_salt(request.salt)
        subject = canonical.convert(request.subject, Subject, "the subject")
        entry, name = await self._workflows.link(proof, subject, request.party_id or None)
        return wire.LinkPersonResponse(entry=reference(entry), pseudonym=name)

    async def _end(self, request: wire.EndSignInsRequest, proof: Proof) -> wire.EndSignInsResponse:
        if request.erase:
            entry = await self._workflows.erase(proof, request.party_id)
        else:
            *_, entry = await self._backend.change(proof, lambda ctx: sign_ins.end(ctx, request.party_id))
        return wire.EndSignInsResponse(entry=reference(entry))


def _everyone(ctx: DecisionContext) -> list[SignInStatus]:
    roles.require_operator_or_auditor(ctx.state, ctx.caller)
    return [status_of(ctx.state, name, ctx.now) for name in sorted(ctx.state.sign_ins.latest)]
