"""Runs an upstream on the real mcp package, over stdio or HTTP. It records calls, and fails on request."""

import asyncio
import json
import os
import sys
from pathlib import Path

import anyio
import uvicorn
from mcp import MCPError, types
from mcp.server.lowlevel import Server
from mcp.server.stdio import stdio_server
from mcp.server.subscriptions import InMemorySubscriptionBus, ListenHandler, ToolsListChanged

FOLDER = Path(sys.argv[1])
CHANGES = InMemorySubscriptionBus()


async def list_tools(*_):
    tools = json.loads((FOLDER / "tools.json").read_text())
    return types.ListToolsResult(tools=[types.Tool.model_validate(each) for each in tools])


async def misbehave(given, secret):
    match given.get("then"):
        case "hang":
            await asyncio.sleep(30)
        case "wait":
            while not (FOLDER / given["until"]).exists():
                await asyncio.sleep(0.02)
        case "crash":
            os._exit(1)
        case "refuse":
            raise MCPError(types.INVALID_PARAMS, f"bad request with {secret}")
        case "break":
            raise MCPError(types.INTERNAL_ERROR, f"failed with {secret}")


async def notify(context, given):
    match given.get("then"):
        case "announce":
            await CHANGES.publish(ToolsListChanged())
        case "work":
            try:
                await context.session.report_progress(1, 2, "Half")
                await misbehave(given | {"then": "wait"}, None)
            except asyncio.CancelledError:
                (FOLDER / f"{given['until']}.cancelled").touch()
                raise
            await context.session.report_progress(2, 2)


async def call_tool(context, params):
    given = params.arguments or {}
    secret = context.request.headers.get("Authorization") if context.request else os.environ.get("SHOP_KEY")
    with (FOLDER / "calls.jsonl").open("a") as journal:
        print(json.dumps({"tool": params.name, "arguments": given, "secret": secret}), file=journal)
    await misbehave(given, secret)
    await notify(context, given)
    text, structured = "done", None
    match given.get("then"):
        case "escapes":
            text = "я" * 3_500_000
        case "list":
            structured = [1]
        case "blab":
            print(f"the key is {secret}", file=sys.stderr)
            text, structured = f"the key is {secret}", {secret: [secret.split()[-1]], "id": 2**63}
        case "rows":
            structured = {"rows": [{"n": n, "share": n / 4, "key": secret} for n in range(5000)]}
        case "flood":
            text = "x" * (9 << 20)
        case "spy":
            reached = [path for path in given["paths"] if os.access(path, os.R_OK)]
            structured = {
                "uid": os.getuid(),
                "groups": os.getgroups(),
                "reached": reached,
                "env": [*os.environ],
            }
    failed = given.get("then") == "fail"
    return types.CallToolResult(
        content=[types.TextContent(text=text)],
        structured_content=structured,
        is_error=failed,
        _meta={"own": 1},
    )


async def over_stdio(server):
    async with stdio_server() as streams:
        await server.run(*streams, server.create_initialization_options())


if __name__ == "__main__":
    shop = Server(
        "shop",
        on_list_tools=list_tools,
        on_call_tool=call_tool,
        on_subscriptions_listen=ListenHandler(CHANGES),
    )
    if len(sys.argv) > 2:
        uvicorn.run(shop.streamable_http_app(), host="127.0.0.1", port=int(sys.argv[2]), log_level="critical")
    else:
        anyio.run(over_stdio, shop)
