"""The client with which an agent calls tools through the kernel's gateway, under one delegation."""

import secrets
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from typing import Any, Self

import msgspec

from appliance.client import following
from appliance.client.connection import check_record
from appliance.client.mcp_link import McpLink, OnNotification
from appliance.client.site import NoEffect, Site
from appliance.wire import mcp_binding as binding
from attestation.appraisal.kernel import AttestedKernel
from attestation.appraisal.trust import Trust
from attestation.encoding import canonical, dids
from attestation.encoding.canonical import JsonObject
from attestation.encoding.digests import sha256_hex
from attestation.encoding.keys import Jwk, Signer
from attestation.errors import (
    Denied,
    Escalated,
    Forbidden,
    Malformed,
    NotExecuted,
    NotFound,
    OutcomeUnknown,
    Unavailable,
)
from attestation.records.aps import claims, envelope_v1, receipts, receipts_v1
from attestation.records.aps.arguments import encode_arguments
from attestation.records.aps.delegation import Delegation
from attestation.records.aps.envelope import V1
from attestation.records.aps.receipts import Receipt
from attestation.records.governance.proof import sign_proof
from attestation.rules.deny_codes import DenyCode

# The time allowed, in addition to the tool's own timeout, for the gateway to start the upstream and consult
# the advisor.
PREPARATION_SECONDS = 120


@dataclass(frozen=True)
class ToolResult:
    """
    The result of a tool call that ran.

    - `content` and `structured_content` are the tool's output, as the Model Context Protocol (MCP) defines
      it.
    - `is_error` is true if the tool itself reported a failure.
    - `call_id` identifies the call, for example to `Passports.call`.
    - `receipts` are the call's signed receipts, each as one line of JSON.
    - `evidence` is empty unless the receipts are in `aps-receipt-v1`. It has the documents that they refer to
      by hash, and the two receipts that this format does not define: one for the limits that the delegation
      set (the authority boundary), and one for the call's completion. Each is one line of JSON.
    """

    content: list[dict[str, Any]]
    structured_content: Any
    is_error: bool
    call_id: str
    receipts: tuple[str, ...]
    evidence: tuple[str, ...] = ()


class Gateway:
    """
    A connection on which an agent calls tools through a kernel, under one delegation.

    `url` is the kernel's HTTPS address. `delegation` is the JSON of a registered delegation, and `key` is the
    key of that delegation's subject. `receipt_profile` selects the form of the calls' receipts: `soos-gec/1`,
    or `aps-receipt-v1`, which the APS SDK verifies. The other arguments are the same as for `Client`.

    The constructor attests the kernel and pins its TLS key. It raises `VerificationError` if the kernel's
    evidence does not satisfy `trust`, and `Unavailable` if the kernel is unreachable. The gateway is
    thread-safe, and is a context manager that closes the connection on exit.
    """

    def __init__(
        self,
        url: str,
        trust: Trust,
        key: Signer,
        delegation: str,
        *,
        allow_simulated: bool = False,
        timeout: float = 30,
        on_record: Callable[[str], object] | None = None,
        receipt_profile: str = claims.PROFILE,
    ) -> None:
        if receipt_profile not in (claims.PROFILE, V1):
            raise Malformed(f"the receipt profile must be {claims.PROFILE} or {V1}, not {receipt_profile!r}")
        self._is_v1 = receipt_profile == V1
        self._key, self._delegation, self._on_record = key, Delegation.parse(delegation), on_record
        self._link = McpLink(
            partial(Site, url, trust, allow_simulated=allow_simulated, timeout=timeout), timeout
        )
        self._closed = threading.Event()
        self._terms: dict[str, binding.Terms] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Closes the connection. Later calls raise `FailedPrecondition`."""
        self._closed.set()
        self._link.close()

    @property
    def kernel(self) -> AttestedKernel:
        """The kernel's identity and level, as established by the most recent attestation."""
        return self._link.kernel

    def list_tools(self) -> list[dict[str, Any]]:
        """
        Returns the Model Context Protocol (MCP) definition of each tool that the delegation may use.

        A call to a listed tool can still be denied, because the policy may depend on the arguments.
        """
        meta = self._signed(binding.LIST, binding.DELEGATION, self._delegation.delegation_id)
        tools: list[JsonObject] = self._link.request("tools/list", {}, meta, PREPARATION_SECONDS)["tools"]
        self._terms = {
            tool["name"]: canonical.convert(tool["_meta"][binding.TERMS], binding.Terms, "a tool")
            for tool in tools
        }
        return tools

    def watch_tools(self, on_change: Callable[[], object]) -> None:
        """
        Has a background thread call `on_change` whenever `list_tools` may give a new result, until `close`.

        Returns once the kernel has answered the subscription, so list the tools afterwards. If the connection
        breaks, the thread subscribes again and then calls `on_change`, because it may have missed a change.
        """
        sign = partial(self._signed, binding.LISTEN, binding.DELEGATION, self._delegation.delegation_id)
        following.watch_tools(self._link, sign, on_change, self._closed)

    def call(
        self,
        tool: str,
        arguments: Mapping[str, Any] | None = None,
        *,
        resume: str | None = None,
        on_progress: Callable[[float, float | None, str | None], object] | None = None,
        cancel: threading.Event | None = None,
        protocol_version: str | None = None,
    ) -> ToolResult:
        """
        Calls a tool and returns its result.

        Raises `Denied` if the kernel denies the call, or `Escalated` if it holds the call for human approval.
        In both cases the tool has not run, and the exception has the `call_id` and `receipts`. Repeat a held
        call with the same arguments to learn the decision. It raises the same `Escalated` until then, and
        runs once after an approval. If you pass the held call's `call_id` as `resume`, the repeat can only
        use that approval, and is never taken for a new request.

        Raises `OutcomeUnknown` if the tool may or may not have run. Find out which before you call it again.
        Its subclass `NotExecuted` means that the tool has not run, and so does `Overloaded`.

        `on_progress` gets each report of the tool's progress, as the amount done, the total and a message.
        To cancel the call, set `cancel` from another thread. The call then raises `OutcomeUnknown` if the
        upstream had received it. If you pass the result on to an MCP client, give that client's
        `protocol_version`. The kernel then puts the result in a form that the client can read before it logs
        the result's hash.
        """
        if tool not in self._terms:
            # Make the call even if the tool is not listed, so that the kernel records the denial.
            with suppress(Forbidden, NotFound):
                self.list_tools()
        given = msgspec.to_builtins(dict(arguments or {}))
        meta: JsonObject = {binding.AGENT_VERSION: protocol_version} if protocol_version else {}
        meta |= {"progressToken": 1} if on_progress else {}
        attempt = partial(self._call, tool, given, resume, meta, following.progress_to(on_progress), cancel)
        try:
            return attempt()
        except Denied as denied:
            if denied.code != DenyCode.APS_INTENT_MISMATCH:
                raise
        # The denial included the tool's current scopes, so a second attempt signs the correct ones.
        return attempt()

    def wait(self, call_id: str, timeout: float) -> bool:
        """
        Waits up to `timeout` seconds while a call is held for a human, and returns False if it still is.

        Waiting adds nothing to the log, and does not run the call. Repeat the call to get its result or its
        denial. Raises `NotFound` if the call is unknown, or is not one that this key may read.
        """
        deadline = time.monotonic() + timeout
        while True:
            wait_ms = int(min(max(deadline - time.monotonic(), 0) * 1000, binding.MAX_WAIT_MS))
            meta = self._signed(binding.WAIT, binding.CALL_ID, call_id) | {binding.WAIT_MS: wait_ms}
            if self._link.request(binding.WAIT, {}, meta, wait_ms / 1000)["_meta"][binding.STATE] != "HELD":
                return True
            if wait_ms < binding.MAX_WAIT_MS:
                return False

    def _signed(self, method: str, key: str, name: str) -> JsonObject:
        """Returns the `_meta` of a request about the delegation or the call with this id."""
        jti, now = secrets.token_urlsafe(18), datetime.now(UTC)
        proof = sign_proof(self._key, self.kernel.kernel_id, method, name.encode(), jti, now)
        return {binding.PROOF: proof, key: name}

    def _cancel(self, call_id: str) -> None:
        self._link.request(binding.CANCEL, {}, self._signed(binding.CANCEL, binding.CALL_ID, call_id))

    def _call(
        self,
        tool: str,
        given: JsonObject,
        resume: str | None,
        meta: JsonObject,
        on_notification: OnNotification,
        cancel: threading.Event | None,
    ) -> ToolResult:
        terms = self._terms.get(tool, binding.Terms())
        intent = sign_intent(
            self._key,
            self._delegation,
            self.kernel.kernel_id,
            tool,
            terms.scopes,
            given,
            resume,
            is_v1=self._is_v1,
        )
        if cancel and cancel.is_set():
            raise NotExecuted("the call was cancelled before it was sent", intent.id)
        try:
            with following.cancelling(cancel, partial(self._cancel, intent.id)):
                result = self._link.request(
                    "tools/call",
                    {"name": tool, "arguments": given},
                    meta | intent_meta(intent),
                    PREPARATION_SECONDS + terms.timeout_seconds,
                    on_notification,
                )
        except NoEffect as error:
            raise NotExecuted(str(error), intent.id) from error
        except Unavailable as error:
            raise OutcomeUnknown(f"the call may have run: {error}", intent.id) from error
        return self._read(result, tool, intent.id)

    def _read(self, result: JsonObject, tool: str, call_id: str) -> ToolResult:
        meta = result["_meta"]
        if binding.TERMS in meta:
            self._terms[tool] = canonical.convert(meta[binding.TERMS], binding.Terms, "the tool's terms")
        if self._on_record:
            check_record(meta[binding.RECORD], self.kernel)
            self._on_record(meta[binding.RECORD])
        lines, evidence = (
            tuple(canonical.encode(each).decode() for each in meta.get(key, ()))
            for key in (binding.RECEIPTS, binding.EVIDENCE)
        )
        if error := _failure(meta, call_id):
            error.call_id, error.receipts = error.call_id or call_id, lines
            raise error
        return ToolResult(
            result["content"],
            result.get("structuredContent"),
            bool(result.get("isError")),
            call_id,
            lines,
            evidence,
        )


def sign_intent(
    key: Signer,
    delegation: Delegation,
    kernel_id: str,
    tool: str,
    scopes: tuple[str, ...],
    arguments: JsonObject,
    resumes: str | None = None,
    *,
    is_v1: bool = False,
) -> Receipt[claims.Intent]:
    encoded = encode_arguments(arguments)
    fields = {
        "key": dids.multibase(Jwk.of(key.public_key())),
        "aud": kernel_id,
        "tool": tool,
        "scopes": scopes,
        "arguments_sha256": sha256_hex(encoded),
        "nonce": secrets.token_hex(16),
        "resumes": resumes,
    } | ({"payload_ref": envelope_v1.payload_ref(encoded)} if is_v1 else {})
    claim = canonical.convert(fields, claims.Intent, "the call")
    return receipts.by_agent(claim, delegation.subject, delegation.delegation_id, datetime.now(UTC), key)


def intent_meta(intent: Receipt[claims.Intent]) -> JsonObject:
    """Returns the members of `_meta` that carry an intent."""
    evidence = {binding.EVIDENCE: intent.evidence} if intent.envelope.is_v1 else {}
    return {binding.INTENT: canonical.to_object(intent.envelope)} | evidence


def _failure(meta: JsonObject, call_id: str) -> Denied | OutcomeUnknown | None:
    results = receipts_v1.claims_by_type(meta[binding.RECEIPTS], meta.get(binding.EVIDENCE, ()))
    decision, action = results.get(claims.Decision.TYPE, {}), results.get(claims.Action.TYPE, {})
    if binding.DENIAL not in meta:
        known = action.get("outcome") in ("success", "error")
        cause = meta.get(binding.FAILURE, binding.NO_RESPONSE)
        return None if known else OutcomeUnknown(binding.MAY_HAVE_RUN_NOTE + cause, call_id)
    refusal = canonical.convert(meta[binding.DENIAL], binding.Refusal, "the denial")
    # A repeat of a held call is recorded as a denial that names the escalation.
    if decision.get("hem_id") and decision["verdict"] != "allow":
        held = Escalated(binding.HELD, f"a human must decide the escalation {decision['hem_id']}")
        held.hem_id, held.trigger_class, held.timeout_at = (
            decision["hem_id"],
            "HEM_CEDAR_ROUTED",
            refusal.timeout_at,
        )
        held.call_id = refusal.call_id
        return held
    if refusal.deny_code != DenyCode.APS_REPLAY:
        return Denied(refusal.deny_code, refusal.deny_reason)
    # The kernel has seen this intent before, so its first reply was lost. The receipts give the outcome.
    if code := decision.get("deny_code") or action.get("deny_code"):
        return Denied(code, "the call has not run")
    outcome = action.get("outcome", "not recorded yet")
    return OutcomeUnknown(
        f"the tool's response was lost in transit; the call's outcome is {outcome}", call_id
    )
