"""ASGI middleware that requires an Agent Compliance Disclosure (ACD) handshake for each request."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from datetime import timedelta
from functools import partial
from urllib.parse import quote

from appliance.client.provider import mcp_requests
from appliance.client.provider.admission import Provider
from appliance.client.provider.bodies import DEFAULT_MAX_BYTES, BodyRefused, CheckedBody
from appliance.client.provider.connections import (
    POLICY_VIOLATION,
    REFUSALS,
    Admission,
    ConnectionEnded,
    GuardedConnection,
    Send,
)
from appliance.client.provider.mcp_requests import Purpose, Receive, Scope, header
from appliance.client.provider.proof_store import ProofStore
from appliance.client.provider.used_proofs import USED, UsedProofs, key_of, open_store
from attestation.encoding import canonical, times
from attestation.encoding.files import FilePath
from attestation.errors import (
    GecError,
    Malformed,
    Overloaded,
    Unauthenticated,
    Unavailable,
    VerificationError,
    checking,
)
from attestation.records.aps.arguments import arguments_sha256
from attestation.records.exchange import acd_proof, rgp
from attestation.records.exchange.acd_proof import AcdProof, KernelProof, SignedBy

App = Callable[[Scope, Receive, Send], Awaitable[None]]

DECLARATION_TIME = timedelta(minutes=10)
# The member of a request's scope that lists the stores in which this request has used its proof.
_CLAIMED = "soos_gec.claimed_proofs"

logger = logging.getLogger(__name__)


class AcdMiddleware:
    """
    ASGI middleware that admits only agents with a valid Agent Compliance Disclosure (ACD) Record.

    Each request must have the headers from `Session.acd_headers`, or those that a kernel's gateway adds to a
    tool call. They contain a *proof*, a single-use signature for the request. The application receives the
    `ValidatedAcd` in `scope["acd"]`, and "agent" or "kernel" in `scope["acd_signed_by"]`.
    `scope["acd_mandate"]` is the record's Mandate JWT if the request carried it, and otherwise None. The
    middleware responds with status 401 if the proof is invalid, 403 if the record is unacceptable, and 503 if
    the record cannot be checked, for example because the kernel is unreachable. It also ends an upload, a
    streamed response or a WebSocket if its agent is revoked meanwhile.

    - `provider` fetches and validates the records.
    - `origin` is this API's origin as agents address it, such as https://bank.example.
    - `action` takes a request's ASGI scope, and returns the action that the agent's mandate must grant, or
      None to require no action.
    - `capability_class` is this API's category in the Resource Governance Protocol (RGP), such as `CAP-NET`
      or `CAP-TXN`. The middleware publishes it at /.well-known/soos-rgp.
    - `mcp_path` is the path of a Model Context Protocol (MCP) server, such as /mcp. A request to that path
      needs no proof if it only connects, lists or notifies.
    - `tool_actions` takes the place of `action` for an MCP server. It maps each tool's name to the action to
      require, or to None. A request that needs a proof is then refused unless it calls one of those tools.
    - `signers` lists whose proofs are accepted: "kernel", "agent" or both. The default is the kernel with
      `mcp_path`, and the agent without it. An agent that signs for itself bypasses the gateway's policies,
      approvals and budget. "kernel" needs `mcp_path`.
    - `require_body` refuses a request that has a body, unless its proof covers that body. A proof that covers
      a body is always checked, and `max_body_bytes` limits the size of that body.
    - `used_proofs` is where the processes of this API remember used proofs: the path of a file on a local
      disk, or a `ProofStore` for several hosts. The default is acd-proofs.db beside the provider's log.

    The constructor raises `Malformed` if an argument is invalid, and `Unavailable` if it cannot use the file
    of used proofs.
    """

    def __init__(
        self,
        app: App,
        *,
        provider: Provider,
        origin: str,
        action: Callable[[Scope], str | None] | None = None,
        capability_class: str = "CAP-NET",
        mcp_path: str | None = None,
        tool_actions: Mapping[str, str | None] | None = None,
        signers: Sequence[SignedBy] | None = None,
        require_body: bool = False,
        max_body_bytes: int = DEFAULT_MAX_BYTES,
        used_proofs: ProofStore | FilePath | None = None,
    ) -> None:
        if mcp_path is not None and not mcp_path.startswith("/"):
            raise Malformed("mcp_path must start with a slash, such as /mcp")
        if tool_actions is not None and (mcp_path is None or action):
            raise Malformed("tool_actions needs mcp_path, and cannot be combined with action")
        if signers is None:
            signers = ["agent"] if mcp_path is None else ["kernel"]
        self._signers = canonical.convert(signers, list[SignedBy], "signers")
        if not self._signers or ("kernel" in self._signers and mcp_path is None):
            raise Malformed('signers must not be empty, and can have "kernel" only with mcp_path')
        self._mcp_path = mcp_path
        self._tool_actions: dict[str, str | None] | None = None
        if tool_actions is not None:
            self._tool_actions = canonical.convert(tool_actions, dict[str, str | None], "tool_actions")
        self._app, self._provider, self._origin, self._action = (
            app,
            provider,
            origin.lower().rstrip("/").removesuffix(":443"),
            action,
        )
        self._class = canonical.convert(capability_class, rgp.CapabilityClass, "capability_class")
        self._require_body = canonical.convert(require_body, bool, "require_body")
        self._max_body_bytes = canonical.convert(max_body_bytes, int, "max_body_bytes")
        if self._max_body_bytes < 0:
            raise Malformed("max_body_bytes must not be negative")
        # A program may pass its own object in place of a `Provider`.
        self._proofs = UsedProofs(open_store(used_proofs, getattr(provider, "_log", None)))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        if scope["type"] == "http" and scope["path"] == rgp.WELL_KNOWN_PATH:
            return await _respond(scope, send, 200, self._declaration(), rgp.media_type("fingerprint"))
        purpose = mcp_requests.UNCLEAR
        if scope["type"] == "http" and scope["path"] == self._mcp_path:
            purpose, receive = await mcp_requests.inspect(scope, receive)
        if purpose.is_open:
            return await self._app(scope, receive, send)
        return await self._guard(scope, receive, send, purpose)

    async def _guard(self, scope: Scope, receive: Receive, send: Send, purpose: Purpose) -> None:
        try:
            proof, caller, _ = verified = self._read_proof(scope)
        except Unauthenticated as error:
            return await _refuse(scope, send, error, {})
        if not proof.is_current(times.or_now(None)):
            # The cache does not cover this proof's time, so another copy of the request may be let through.
            stale = Unauthenticated(f"{acd_proof.HEADER}: the proof is too old or dated in the future")
            return await _refuse(scope, send, stale, {acd_proof.REPLAYED_HEADER: proof.jti})
        key, is_from_kernel = key_of(caller, proof), isinstance(proof, KernelProof)
        if key in self._proofs.in_flight:
            return await _refuse(scope, send, Unauthenticated(USED), {acd_proof.REPLAYED_HEADER: proof.jti})
        # An outer `AcdMiddleware` with the same store may have used the proof for this very request.
        claim, claimed = (self._proofs.location, key), scope.get(_CLAIMED, ())
        is_claimed = claim in claimed
        try:
            if is_from_kernel and not is_claimed:
                self._proofs.in_flight.add(key)
                if await self._proofs.may_be_used(caller, proof):
                    raise Unauthenticated(USED)
            admission = await self._admit(scope, purpose, proof, caller)
            if not is_claimed:
                # Record the proof last, so that only admitted agents can fill the replay cache.
                await self._proofs.consume(caller, proof)
        except REFUSALS as error:
            # If a proxy has repeated the request, the application may have acted on the first copy.
            is_final = is_claimed or await self._proofs.is_unused(caller, proof)
            name = acd_proof.REFUSED_HEADER if is_final else acd_proof.REPLAYED_HEADER
            return await _refuse(scope, send, error, {name: proof.jti})
        finally:
            self._proofs.in_flight.discard(key)
        scope = {
            **scope,
            "acd_signed_by": "kernel" if is_from_kernel else "agent",
            _CLAIMED: (*claimed, claim),
        }
        scope["acd_mandate"] = header(scope, acd_proof.MANDATE_HEADER)
        return await self._serve(scope, receive, send, verified, admission)

    async def _serve(
        self, scope: Scope, receive: Receive, send: Send, verified: acd_proof.Verified, admission: Admission
    ) -> None:
        proof, _, body_sha256 = verified
        # A kernel's proof covers the tool and its arguments, which have been checked.
        is_from_kernel = isinstance(proof, KernelProof)
        with ExitStack() as stack:
            try:
                if not is_from_kernel and scope["type"] == "http" and (body_sha256 or self._require_body):
                    # The body is read only now, so that neither a stranger nor a replay can take up room.
                    body = stack.enter_context(closing(CheckedBody(receive)))
                    await body.read(body_sha256, self._max_body_bytes)
                    receive = body.receive
                # The store or the body may have been slow.
                scope["acd"] = await admission.confirm()
            except (BodyRefused, *REFUSALS) as error:
                return await _refuse(scope, send, error, {acd_proof.REFUSED_HEADER: proof.jti})
            # A gateway must learn its call's outcome, and has no open request that its agent could add to.
            if not is_from_kernel:
                refuse = partial(_refuse, scope, send, headers={})
                connection = GuardedConnection(scope, receive, send, admission, refuse)
                receive, send = connection.receive, connection.send
            with suppress(ConnectionEnded):
                await self._app(scope, receive, send)
        return None

    async def _admit(self, scope: Scope, purpose: Purpose, proof: AcdProof, caller: str) -> Admission:
        # A subclass of an earlier release's `Provider` does not take `signed_by`.
        more: dict[str, SignedBy] = {}
        if isinstance(proof, KernelProof):
            await asyncio.to_thread(_check_call, proof, purpose)
            more["signed_by"] = "kernel"
        admit = partial(
            self._provider.admit,
            proof.acd_base_uri,
            caller,
            xpid=proof.xpid,
            mandate=header(scope, acd_proof.MANDATE_HEADER),
            action=self._required_action(scope, purpose.tool),
            **more,
        )
        await (admission := Admission(admit)).confirm()
        return admission

    def _read_proof(self, scope: Scope) -> acd_proof.Verified:
        path, query = scope.get("raw_path") or quote(scope["path"]).encode(), scope.get("query_string", b"")
        url = self._origin + (path.partition(b"?")[0] + (b"?" + query if query else b"")).decode("latin-1")
        with checking(acd_proof.HEADER, Unauthenticated):
            token = header(scope, acd_proof.HEADER)
            if token is None:
                raise Malformed("this resource requires an ACD handshake, and the header is missing")
            return acd_proof.verified(token, scope.get("method", "GET"), url, self._signers)

    def _required_action(self, scope: Scope, tool: str | None) -> str | None:
        if self._tool_actions is None:
            return self._action(scope) if self._action else None
        if tool is None or tool not in self._tool_actions:
            raise VerificationError(
                "the request is not a single, unambiguous call to one of the tools that this server offers "
                f"to agents, with at most {mcp_requests.MAX_BODY_BYTES} bytes"
            )
        return self._tool_actions[tool]

    def _declaration(self) -> rgp.Resource:
        """Returns the declaration of ACD §7.1. It is unsigned, because agents know no key of the provider."""
        until = times.or_now(None) + DECLARATION_TIME
        return rgp.Resource(
            self._origin,
            self._class,
            "TRUST-3",
            "AVAILABLE",
            until,
            regulated_provider=False,
            acd_required=True,
        )


def _check_call(proof: KernelProof, purpose: Purpose) -> None:
    if purpose.arguments is None:
        raise VerificationError(
            "a kernel's proof is valid only for a single, unambiguous tool call "
            f"with at most {mcp_requests.MAX_BODY_BYTES} bytes"
        )
    if (purpose.tool, arguments_sha256(purpose.arguments)) != (proof.tool, proof.arguments_sha256):
        raise VerificationError("the proof was made for another tool or for other arguments")


async def _refuse(scope: Scope, send: Send, error: GecError, headers: Mapping[str, str]) -> None:
    status, reason = 401 if isinstance(error, Unauthenticated) else 403, str(error)
    if isinstance(error, BodyRefused):
        status = error.status
    elif isinstance(error, Unavailable | Overloaded):
        logger.error("%s", error)
        status, reason = 503, "the compliance handshake is temporarily unavailable"
    await _respond(scope, send, status, {"error": reason}, more=headers)


async def _respond(
    scope: Scope,
    send: Send,
    status: int,
    body: object,
    media_type: str = "application/json",
    more: Mapping[str, str] | None = None,
) -> None:
    if scope["type"] != "http":
        return await send({"type": "websocket.close", "code": POLICY_VIOLATION})
    headers = [(b"content-type", media_type.encode()), (b"cache-control", b"no-store")]
    headers += [(b"www-authenticate", acd_proof.HEADER.encode())] * (status == 401)
    headers += [(name.lower().encode(), value.encode()) for name, value in (more or {}).items()]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    return await send({"type": "http.response.body", "body": canonical.encode(body)})
