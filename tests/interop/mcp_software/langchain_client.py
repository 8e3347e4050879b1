"""Does what client.js does, through langchain-mcp-adapters with its defaults: a new bridge for each call."""

import asyncio
import json
import sys
from pathlib import Path

from langchain_mcp_adapters.client import MultiServerMCPClient


async def main():
    client = MultiServerMCPClient(json.loads(Path(sys.argv[1]).read_text())["mcpServers"])
    tools = {tool.name: tool for tool in await client.get_tools()}
    print(json.dumps([*tools]), flush=True)
    for name, given in map(json.loads, sys.stdin):
        message = await tools[name].ainvoke({"type": "tool_call", "id": "1", "name": name, "args": given})
        print(json.dumps([message.status == "error", message.text]), flush=True)


if __name__ == "__main__":
    asyncio.run(main())
