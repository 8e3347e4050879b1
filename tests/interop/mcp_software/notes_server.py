"""A server on mcp 1.9.2, which keeps notes in a file."""

import sys
from importlib.metadata import version
from pathlib import Path

from mcp.server.fastmcp import FastMCP
from mcp.types import ToolAnnotations

server, notes = FastMCP("notes"), Path(sys.argv[1])


@server.tool(annotations=ToolAnnotations(readOnlyHint=True))
def read_notes() -> str:
    return f"mcp {version('mcp')} has these notes: {notes.read_text()}"


@server.tool()
def add_note(text: str) -> str:
    with notes.open("a") as file:
        file.write(f"{text}\n")
    return "added"


if __name__ == "__main__":
    server.run()
