"""Runs a tool call: decide, commit the decision, check again, call the upstream once, record the outcome."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial

from appliance.gateway.link import Failure, Follower, Link
from appliance.gateway.messages import arguments
from appliance.gateway.messages.arguments import Arguments
from appliance.gateway.messages.definitions import Definition, Listing
from appliance.gateway.messages.results import Output
from appliance.gateway.regulated import Presentation
from appliance.gateway.workers import is_large
from appliance.host.concurrency_limit import ConcurrencyLimit
from appliance.host.http import GRACE_SECONDS
from appliance.host.tasks import ignore_failure
from appliance.kernel.aps import call_outcomes, tool_calls
from appliance.kernel.aps.tool_calls import CallRequest, Observations, Screened
from appliance.kernel.core.decision import DecisionContext, Drafts
from appliance.kernel.core.entities import Escalation
from appliance.kernel.core.state import State
from appliance.ledger import call_deadline
from appliance.ledger.transaction import Transaction
from appliance.service.backend import Backend
from appliance.service.tools import call_content, call_disclosure
from appliance.service.tools.unsent_calls import NOT_SENT, Attempt, UnsentCalls
from appliance.wire import mcp_binding as binding
from attestation.errors import Denied, Forbidden, GecError, Overloaded, Unavailable
from attestation.records import events
from attestation.records.aps import claims
from attestation.records.aps.catalogue import Tool
from attestation.records.aps.receipts import Receipt
from attestation.records.governance.proof import Proof
from attestation.records.log.entry import Entry
from attestation.rules.deny_codes import DenyCode

Route = tuple[Link, Definition]

LISTING_SECONDS = 15
WAITERS = 128, 16
MAX_PERMITTED = 4096


class MayHaveRun(Unavailable):
    """A call failed after it may have been sent to its upstream. Any other error means that it was not."""


class _NeedsScreening(Exception):
    """The writer found that a call may not skip its screening, and has recorded nothing."""


@dataclass(frozen=True)
class ToolCall:
    """An agent's authenticated request."""

    proof: Proof
    intent: Receipt[claims.Intent]
    arguments: Arguments
    # The version of MCP that the result must fit.
    protocol_version: str
    follower: Follower = field(default_factory=Follower)


@dataclass(frozen=True)
class Answer:
    entries: list[Entry]
    # The upstream's result, or the text of its error. It is set only after its hash is in the log.
    output: Output | None = None
    # The reason why a permitted call has no result.
    failure: str | None = None
    repeated: bool = False
    # The catalogue entry, if the call passed the initial tool call checks.
    tool: Tool | None = None
    # The escalation that holds this call, or the earlier call that it repeats.
    escalation: Escalation | None = None


class ToolCalls:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._limit = ConcurrencyLimit("tool calls", total=256, per_caller=128)
        self._running: dict[asyncio.Task[Answer], ToolCall] = {}
        self._listings: dict[str, tuple[asyncio.Task[Listing], float]] = {}
        # The catalogue entry for each caller and tool whose last call was permitted.
        self._permitted: dict[tuple[str, str], Tool] = {}
        self._unsent = UnsentCalls(backend)
        self._waiters = ConcurrencyLimit("gateway requests that wait for a human's decision", *WAITERS)

    async def listing(self, proof: Proof, delegation_id: str) -> dict[str, tuple[Tool, Definition]]:
        """
        Returns the tools that the delegation may use, with their definitions.

        A tool is omitted if its upstream is unreachable or has changed the tool's definition.
        """
        tools, credentials = await self._backend.read(
            proof, lambda ctx: (tool_calls.usable_tools(ctx, delegation_id), dict(ctx.state.credentials))
        )
        names = {tool.upstream for tool in tools.values() if self._backend.gateway.find(tool.upstream)}
        with self._limit.held(proof.caller):
            found = await asyncio.gather(*(self._offered(name, credentials.get(name)) for name in names))
        offered = dict(zip(names, found, strict=True))
        return {
            name: (tool, seen)
            for name, tool in tools.items()
            if (seen := offered.get(tool.upstream, {}).get(tool.upstream_name or name))
            and seen.hash_for(tool.definition_sha256) == tool.definition_sha256
        }

    async def call(self, call: ToolCall) -> Answer:
        """Runs a tool call, which completes and is recorded even if the agent disconnects."""
        self._running[task := asyncio.create_task(self._call(call))] = call
        task.add_done_callback(self._running.pop)
        task.add_done_callback(ignore_failure)
        return await asyncio.shield(task)

    def cancel(self, proof: Proof, call_id: str) -> None:
        """Cancels the caller's own call, if it is in progress."""
        for call in self._running.values():
            if (call.intent.id, call.proof.caller) == (call_id, proof.caller):
                call.follower.cancelled.set()

    async def wait(self, proof: Proof, call_id: str, seconds: float) -> str:
        """Returns a call's state once it is no longer held, or after `seconds`. It records nothing."""

        def look(ctx: DecisionContext) -> str:
            return call_outcomes.find(ctx, call_id).state

        return await self._backend.watch(proof, look, lambda state: state != "HELD", seconds, self._waiters)

    async def connect(self, credentials: Mapping[str, str | None]) -> None:
        """Connects to those of these upstreams that have no connection, or gives up as a listing does."""
        upstreams = self._backend.gateway.upstreams
        await asyncio.gather(
            *(self._offered(*each) for each in credentials.items() if not upstreams[each[0]].is_connected)
        )

    async def aclose(self) -> None:
        """
        Waits briefly for running calls.

        The next start records the outcome of unfinished calls as unknown.
        """
        for listing, _ in self._listings.values():
            listing.cancel()
        if self._running:
            for task in (await asyncio.wait(self._running, timeout=GRACE_SECONDS))[1]:
                task.cancel()
        self._unsent.close()

    async def _check_receipt_form(self, call: ToolCall) -> None:
        if not call.intent.envelope.is_v1 or self._backend.gateway.settings.allow_aps_receipt_v1:
            return
        # A call from before the setting changed may have run, so its repeat gets the first answer.
        if not await self._backend.run(lambda each: call.intent.id in each.state.aps.calls):
            raise Forbidden(
                "this kernel does not accept intents in aps-receipt-v1; use the default receipt profile, or "
                "ask the operator to set allow_aps_receipt_v1 under [gateway]"
            )

    async def _call(self, call: ToolCall) -> Answer:
        await self._check_receipt_form(call)
        request, covered, sent = await self._request(call)
        call = replace(call, arguments=sent)
        async with AsyncExitStack() as held:
            if observed := self._observe_repeat(held, call):
                with suppress(_NeedsScreening):
                    return await self._decide_and_run(call, request, covered, *observed)
        screened = await self._backend.run(partial(self._screen, call.proof, request, covered))
        if isinstance(screened, Answer):
            return screened
        request = replace(request, approved_id=screened[0].approved_id)
        async with AsyncExitStack() as held:
            held.enter_context(self._limit.held(call.proof.caller))
            route, seen = await self._observe(held, call, *screened)
            if call.follower.cancelled.is_set():
                raise Unavailable("the agent cancelled the call")
            return await self._decide_and_run(call, request, covered, route, seen)

    async def _decide_and_run(
        self,
        call: ToolCall,
        request: CallRequest,
        covered: frozenset[str] | None,
        route: Route | None,
        seen: Observations,
    ) -> Answer:
        with self._unsent.attempt(call.intent.id) as attempt:

            def decide(transaction: Transaction) -> Answer:
                if not (seen.is_screened or tool_calls.may_skip_screening(transaction.state, call.intent)):
                    raise _NeedsScreening
                _check_covered(transaction, request, covered)
                attempt.claim(transaction)
                answer = self._decide(call.proof, request, seen, transaction)
                if not answer.repeated:
                    call_content.keep_arguments(
                        self._backend.vault, transaction.state, call.intent.id, call.arguments.json
                    )
                return answer

            decided = await self._backend.run(decide)
            self._backend.notifier.notify_of(decided.entries)
            decisions = [e.event for e in decided.entries if isinstance(e.event, events.CallDecided)]
            if route is None or decided.repeated or not any(each.ends_by for each in decisions):
                passed = seen.is_screened or any(each.definition_sha256 for each in decisions)
                return replace(decided, tool=seen.tool) if passed else decided
            self._remember_permit(call, seen.tool)
            return await self._execute(call, seen.tool, route, decided.entries, attempt)

    async def _request(self, call: ToolCall) -> tuple[CallRequest, frozenset[str] | None, Arguments]:
        """
        Returns the request for the kernel, the inputs that it covers if it lacks other arguments, and the
        arguments for the upstream.
        """
        # This reads the catalogue without waiting for the writer, so the writer checks the result.
        declared = _inputs_of(self._backend.ledger.log.state, call.intent.claims.tool)
        covered = declared if is_large(call.arguments.json) else None
        read = arguments.read if covered is None else arguments.select
        values, encoded = await self._backend.gateway.workers.requests.run(
            read, call.arguments.json, declared
        )
        return CallRequest(call.intent, values), covered, replace(call.arguments, json=encoded)

    def _screen(
        self, proof: Proof, request: CallRequest, covered: frozenset[str] | None, transaction: Transaction
    ) -> Answer | tuple[Screened, str | None]:
        """Returns what passed and its upstream's credential id, or the result of a denied or resent call."""
        proof.check_fresh(transaction.now)
        _check_covered(transaction, request, covered)
        ctx = self._backend.context_for(transaction, proof.caller)
        if request.intent.id not in ctx.state.aps.calls and (found := tool_calls.screen(ctx, request)):
            return found, ctx.state.credentials.get(found.tool.upstream)
        return self._decide(proof, request, None, transaction)

    def _decide(
        self, proof: Proof, request: CallRequest, seen: Observations | None, transaction: Transaction
    ) -> Answer:
        ctx = self._backend.context_for(transaction, proof.caller)
        earlier = ctx.state.aps.calls.get(request.intent.id)
        entries = transaction.record_once(proof, lambda: tool_calls.decide(ctx, request, seen))
        if earlier:
            entries = [*map(transaction.entry, earlier.log_indexes)]
        decided = ctx.state.aps.calls.get(request.intent.id)
        awaited = decided.hem_id if decided and decided.state in ("HELD", "DENIED") else None
        escalation = ctx.state.escalations[awaited] if awaited else None
        return Answer(entries, repeated=earlier is not None, escalation=escalation)

    async def _observe(
        self, held: AsyncExitStack, call: ToolCall, screened: Screened, credential_id: str | None
    ) -> tuple[Route | None, Observations]:
        advisor, intent, concern = self._backend.gateway.advisor, call.intent.claims, None
        tool = screened.tool
        if advisor and screened.approved_id is None:
            concern = await advisor.ask(call.intent, call.arguments)
        name, route, sha256, reached = tool.upstream_name or intent.tool, None, None, False
        # A human's approval can be used only once, so it is not risked on an earlier listing.
        if screened.approved_id is None and (route := self._recent_route(held, name, tool, credential_id)):
            sha256, reached = route[1].hash_for(tool.definition_sha256), True
        elif upstream := self._backend.gateway.find(tool.upstream):
            with suppress(Unavailable):
                link, listing = await held.enter_async_context(upstream.borrow(credential_id, name))
                if found := listing.get(name):
                    route, sha256 = (link, found), found.hash_for(tool.definition_sha256)
                # The tool may be on a page that failed, which does not show that it has changed.
                reached = listing.is_complete or name in listing or name in listing.left_out
        return route, Observations(tool, reached, sha256, concern)

    def _observe_repeat(
        self, held: AsyncExitStack, call: ToolCall
    ) -> tuple[Route | None, Observations] | None:
        """
        Returns the observations for a call that needs no screening, or None.

        Screening only keeps a denied call from other servers, and the decision makes all of its checks again.
        It is skipped if no server needs to be asked, and the caller's last call of this tool was permitted.
        """
        # This reads the state without waiting for the writer, so the decision compares the tool again.
        state, name = self._backend.ledger.log.state, call.intent.claims.tool
        tool = self._permitted.pop((call.proof.caller, name), None)
        if tool is None or tool != _catalogued(state, name) or self._backend.gateway.advisor:
            return None
        # Screening answers a resent call with its outcome, which an error here would hide.
        if call.follower.cancelled.is_set() or not self._limit.has_room(call.proof.caller):
            return None
        credential_id = state.credentials.get(tool.upstream)
        if route := self._recent_route(held, tool.upstream_name or name, tool, credential_id):
            held.enter_context(self._limit.held(call.proof.caller))
            sha256 = route[1].hash_for(tool.definition_sha256)
            return route, Observations(tool, True, sha256, None, is_screened=False)
        return None

    def _remember_permit(self, call: ToolCall, tool: Tool) -> None:
        if len(self._permitted) >= MAX_PERMITTED:
            del self._permitted[next(iter(self._permitted))]
        self._permitted[call.proof.caller, call.intent.claims.tool] = tool

    def _recent_route(
        self, held: AsyncExitStack, name: str, tool: Tool, credential_id: str | None
    ) -> Route | None:
        # A transition whose tool turns out to be gone may leave its object waiting for a human.
        if tool.performs or (upstream := self._backend.gateway.find(tool.upstream)) is None:
            return None
        return held.enter_context(upstream.borrow_checked(credential_id, name, tool.definition_sha256))

    async def _offered(self, name: str, credential_id: str | None) -> dict[str, Definition]:
        """
        Returns an upstream's tool definitions, or nothing if it is unreachable or too slow.

        All listings share one request and its deadline, so a hung upstream delays them only once. The request
        continues after the deadline, so that a slow upstream can finish starting.
        """
        task, deadline = self._listings.get(name, (None, 0.0))
        if task is None or task.done():
            task = asyncio.create_task(self._backend.gateway.upstreams[name].definitions(credential_id))
            task.add_done_callback(ignore_failure)
            self._listings[name] = task, (deadline := time.monotonic() + LISTING_SECONDS)
        with suppress(TimeoutError, Unavailable):
            async with asyncio.timeout(deadline - time.monotonic()):
                return await asyncio.shield(task)
        return {}

    async def _execute(
        self, call: ToolCall, tool: Tool, route: Route, entries: list[Entry], attempt: Attempt
    ) -> Answer:
        backend, call_id = self._backend, call.intent.id
        try:
            await backend.await_receipts(entries[-1].header.log_index + 1)
            # Signing can be slow, so it precedes the last check.
            regulated = backend.gateway.upstreams[tool.upstream].regulated
            sent = route[1].name, call.arguments.json
            presentation = (
                await call_disclosure.prepare(backend, call_id, regulated, *sent) if regulated else None
            )
            await backend.run(
                lambda each: call_outcomes.check_executable(
                    backend.context_for(each, backend.kernel_id), call_id
                )
            )
            call_deadline.check(call_deadline.current())
        except Denied as denied:
            action, answer = claims.Action("not_executed", None, denied.code), Answer(entries)
        except call_disclosure.NoSession as error:
            action = claims.Action("not_executed", None, DenyCode.APS_UPSTREAM_REFUSED)
            answer = Answer(entries, failure=str(error))
        except GecError as error:
            action, answer = NOT_SENT, Answer(entries, failure=str(error))
        else:
            attempt.may_have_run = True
            action, answer = await _send(call, tool, route, entries, presentation)
            attempt.may_have_run = action.outcome != "not_executed"
            if tool.retention_days and answer.output:
                await call_content.keep_result(backend, call_id, answer.output)

        def end(ctx: DecisionContext) -> Drafts:
            settles = tool.spend is not None and tool.spend.on_error == "settle"
            return call_outcomes.end(ctx, call_id, action, settle_errors=settles)

        try:
            if ending := await backend.act(end):
                return replace(answer, entries=[*entries, *ending])
            indexes = await backend.run(lambda each: each.state.aps.calls[call_id].log_indexes)
            return Answer([await backend.entry(index) for index in indexes])
        except GecError as error:
            if not attempt.may_have_run:
                raise
            raise MayHaveRun(
                f"the call {call_id} may have run, but its outcome could not be recorded: {error}"
            ) from error


async def _send(
    call: ToolCall, tool: Tool, route: Route, entries: list[Entry], presentation: Presentation | None
) -> tuple[claims.Action, Answer]:
    link, definition = route
    found = await link.call(
        definition, call.arguments, tool.timeout_seconds, call.protocol_version, call.follower, presentation
    )
    if not isinstance(found, Failure):
        outcome: claims.Outcome = "error" if found.is_error else "success"
        return claims.Action(outcome, found.sha256, None), Answer(entries, found)
    verb = "refused the call" if found.deny_code == DenyCode.APS_UPSTREAM_REFUSED else "gave no result"
    reason = f"the upstream {tool.upstream} {verb}: {found.reason}" + (found.text and f": {found.text}")
    # An upstream's words reach the agent only in a result whose hash is in the log.
    output = Output.of_error(explain(found.deny_code, reason, call.intent.id)) if found.text else None
    outcome = "not_executed" if found.deny_code else "unknown"
    action = claims.Action(outcome, output.sha256 if output else None, found.deny_code)
    return action, Answer(entries, output, reason)


def explain(deny_code: str | None, failure: str | None, call_id: str) -> str:
    """Returns the text for a model about a permitted call that has no result."""
    if deny_code:
        return f"{deny_code}: {why_stopped(failure)}"
    return binding.unknown_outcome(binding.MAY_HAVE_RUN_NOTE + (failure or binding.NO_RESPONSE), call_id)


def why_stopped(failure: str | None) -> str:
    return "the call was permitted, but was stopped before it ran" + (f": {failure}" if failure else "")


def _catalogued(state: State, tool: str) -> Tool | None:
    policy = state.policy.get()
    return policy.profile.tools.get(tool) if policy else None


def _inputs_of(state: State, tool: str) -> frozenset[str]:
    found = _catalogued(state, tool)
    return frozenset(found.inputs if found else ())


def _check_covered(transaction: Transaction, request: CallRequest, covered: frozenset[str] | None) -> None:
    if covered is not None and covered != _inputs_of(transaction.state, request.intent.claims.tool):
        raise Overloaded("the tool's inputs changed while its arguments were being read; try again")
