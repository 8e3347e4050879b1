"""An example MCP server to run behind the gateway. It only pretends to be a bank, and moves no money."""

from typing import Any

import anyio
from mcp import types
from mcp.server.lowlevel import Server
from mcp.server.stdio import stdio_server

SEND_PAYMENT = types.Tool(
    name="send_payment",
    description="An example that pretends to send a payment, once for each reference. No money moves.",
    input_schema={
        "type": "object",
        "properties": {
            "reference": {"type": "string", "minLength": 1},
            "amount": {"type": "integer", "minimum": 1, "description": "The amount in euro cents."},
            "payee": {"type": "string", "minLength": 1},
            "note": {"type": "string", "description": "What the payment is for."},
        },
        "required": ["reference", "amount", "payee"],
    },
)


class Bank:
    """Remembers each reference until the process ends. A real bank must store them durably."""

    def __init__(self) -> None:
        self._references: set[str] = set()

    async def list_tools(self, _: Any, __: object) -> types.ListToolsResult:
        return types.ListToolsResult(tools=[SEND_PAYMENT])

    async def call_tool(self, _: Any, params: types.CallToolRequestParams) -> types.CallToolResult:
        reference, amount, payee = map((params.arguments or {}).get, ("reference", "amount", "payee"))
        if params.name != SEND_PAYMENT.name:
            return _result(f"The only tool is {SEND_PAYMENT.name}", is_error=True)
        if not (isinstance(reference, str) and reference and isinstance(payee, str) and payee):
            return _result("A payment needs a reference and a payee", is_error=True)
        if type(amount) is not int or amount < 1:
            return _result("The amount must be a positive whole number of cents", is_error=True)
        if reference in self._references:
            return _result(f"There is already a payment with the reference {reference}", is_error=True)
        self._references.add(reference)
        return _result(f"The example bank pretends to pay {amount} cents to {payee}", is_error=False)


def _result(text: str, *, is_error: bool) -> types.CallToolResult:
    return types.CallToolResult(content=[types.TextContent(text=text)], is_error=is_error)


async def main() -> None:
    bank = Bank()
    server = Server("example-bank", on_list_tools=bank.list_tools, on_call_tool=bank.call_tool)
    async with stdio_server() as (reading, writing):
        await server.run(reading, writing, server.create_initialization_options())


if __name__ == "__main__":
    anyio.run(main)
