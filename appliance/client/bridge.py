"""What `gec mcp connect` does for an MCP client's requests, whichever transport they come by."""

import json
import logging
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import msgspec

from appliance.client.gateway import Gateway
from appliance.client.site import NoEffect
from appliance.wire import mcp_binding as binding
from attestation.encoding import canonical
from attestation.encoding.canonical import JsonObject
from attestation.errors import (
    Escalated,
    GecError,
    NotExecuted,
    OutcomeUnknown,
    Overloaded,
    Unavailable,
)

NAME = "soos-gec"
SCHEMAS = "inputSchema", "outputSchema"
RETRY_ADVICE = (
    "The tool has not run. After a human approves, call the tool again with exactly the same arguments."
)
NOT_EXECUTED_ADVICE = "The tool has not run, so it is safe to call it again."
# While the bridge waits for a human, it reports progress and notices a cancellation at this interval.
WAIT_STEP_SECONDS = 2.0

# This gets the amount done, the total and a message.
OnProgress = Callable[[float, float | None, str | None], object]

logger = logging.getLogger(__name__)


class Bridge:
    """
    Connects an ordinary MCP client to the gateway. Its methods block, and any thread may call them.

    MCP clients have no concept of approval, so a client repeats a held call, and the kernel matches it. The
    bridge can also wait up to `wait_seconds` for the decision, and then repeat the call itself.
    """

    def __init__(
        self, gateway: Gateway, on_receipt: Callable[[str], object] | None, *, wait_seconds: float = 0
    ) -> None:
        self._gateway, self._on_receipt, self._wait_seconds = gateway, on_receipt, wait_seconds
        self._subscribing, self._is_watching = threading.Lock(), False
        self._stopping = threading.Event()

    @property
    def is_stopping(self) -> bool:
        return self._stopping.is_set()

    def stop(self) -> None:
        """Ends every wait for a human. Held calls stay held, and calls in progress run to their end."""
        self._stopping.set()

    def watch(self, on_change: Callable[[], object]) -> None:
        """Has a thread call `on_change` whenever the tools may have changed. Only the first use counts."""
        with self._subscribing:
            if not self._is_watching:
                self._is_watching = True
                self._gateway.watch_tools(on_change)

    def list_tools(self, version: str) -> list[JsonObject]:
        """Returns the definitions that are valid in this version of MCP. Raises `GecError`."""
        try:
            tools = self._gateway.list_tools()
        except GecError as error:
            # Log the error as well, because few MCP clients show their users why a listing failed.
            logger.error("%s", error)
            raise
        fitted = []
        for tool in (binding.for_protocol_version(each, version) for each in tools):
            if version >= "2026" or all(_is_valid_before_2026(tool.get(each, {})) for each in SCHEMAS):
                fitted.append(tool)
            else:
                logger.warning(
                    "%s is left out, as it is not valid in the client's version of MCP", tool["name"]
                )
        return fitted

    def call_tool(
        self,
        tool: str,
        arguments: JsonObject,
        version: str,
        on_progress: OnProgress | None,
        cancel: threading.Event,
    ) -> JsonObject:
        """Returns a call's result in this version of MCP, after any wait for a human."""
        progress = _Progress(on_progress)
        call = partial(
            self._call,
            tool,
            arguments,
            on_progress=progress.of_tool if on_progress else None,
            cancel=cancel,
            protocol_version=version,
        )
        fields = call()
        if (held := fields["_meta"].get(binding.DENIAL)) and self._await_decision(held, progress, cancel):
            # With `resume`, several requests that wait for one approval open no new escalation.
            fields = call(resume=held["call_id"])
        return binding.for_protocol_version(fields, version)

    def _await_decision(self, held: JsonObject, progress: "_Progress", cancel: threading.Event) -> bool:
        """Returns whether the escalation ended in time, while the client still wants the result."""

        def is_wanted() -> bool:
            return not (cancel.is_set() or self.is_stopping)

        deadline = time.monotonic() + self._wait_seconds
        while (step := min(deadline - time.monotonic(), WAIT_STEP_SECONDS)) > 0 and is_wanted():
            progress.of_waiting(f"Waiting for a human to decide the escalation {held['hem_id']}")
            try:
                if self._gateway.wait(held["call_id"], step):
                    return is_wanted()
            except (Overloaded, Unavailable):
                self._stopping.wait(step)
            except GecError as error:
                logger.error("cannot wait for the escalation %s: %s", held["hem_id"], error)
                break
        return False

    def _call(self, tool: str, arguments: JsonObject, **options: Any) -> JsonObject:
        """Calls a tool. A denial is returned as a tool result, so that the model can read the reason."""
        try:
            result = self._gateway.call(tool, arguments, **options)
        except GecError as error:
            return self._error_result(error)
        structured = (
            {} if result.structured_content is None else {"structuredContent": result.structured_content}
        )
        return {
            "content": result.content,
            "isError": result.is_error,
            **structured,
            **self._record_receipts(result.receipts),
        }

    def _error_result(self, error: GecError) -> JsonObject:
        text, fields = str(error), self._record_receipts(getattr(error, "receipts", ()))
        if isinstance(error, Escalated):
            text = f"{error}. {RETRY_ADVICE}"
            held = binding.Refusal(error.code, error.reason, error.hem_id, error.timeout_at, error.call_id)
            fields["_meta"][binding.DENIAL] = canonical.to_object(held)
        elif isinstance(error, NotExecuted | Overloaded | NoEffect):
            text = f"NOT_EXECUTED: {text.removeprefix(binding.NOT_EXECUTED_NOTE)}. {NOT_EXECUTED_ADVICE}"
        elif isinstance(error, OutcomeUnknown):
            text = binding.unknown_outcome(str(error), error.call_id)
        return {"content": [{"type": "text", "text": text}], "isError": True, **fields}

    def _record_receipts(self, receipts: tuple[str, ...]) -> JsonObject:
        if self._on_receipt and receipts:
            self._on_receipt("\n".join(receipts))
        return {"_meta": {binding.RECEIPTS: [*map(json.loads, receipts)]}}


class _Progress:
    """One request's progress. MCP requires that it increases, so the tool's continues from the wait's."""

    def __init__(self, report: OnProgress | None) -> None:
        self._report: OnProgress = report or (lambda *_: None)
        self._steps = 0

    def of_waiting(self, message: str) -> None:
        self._report(self._steps, None, message)
        self._steps += 1

    def of_tool(self, progress: float, total: float | None, message: str | None) -> None:
        self._report(self._steps + progress, None if total is None else self._steps + total, message)


def _is_valid_before_2026(schema: JsonObject) -> bool:
    """Checks the members that only earlier versions constrain. A client would reject the whole list."""
    try:
        msgspec.convert(schema.get("properties"), dict[str, dict[str, Any] | bool] | None)
        msgspec.convert(schema.get("required"), list[str] | None)
    except msgspec.ValidationError:
        return False
    return True
