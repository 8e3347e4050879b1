"""An MCP server that answers from bytes prepared in advance, so that it takes little of the machine."""

import json
import sys
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SIZE = 8_300_000
TOOL = {"name": "heavy", "inputSchema": {"type": "object"}}
ITEMS = {
    "rows": b'{"id":12345,"name":"a customer","amount":12.5,"tags":["a","b"]}',
    "zeros": b"0",
    "floats": b"1.0",
    "objects": b"{}",
    "nested": b"[" * 150 + b"]" * 150,
}


def repeated(item, size=SIZE):
    return b"[%b%b]" % ((item + b",") * (size // (len(item) + 1) - 1), item)


@cache
def result(shape):
    match shape:
        case "small":
            return b'{"content":[]}'
        case "text" | "oversized":
            return b'{"content":[{"type":"text","text":"%b"}]}' % (
                b"x" * SIZE * (1 if shape == "text" else 3)
            )
        case "blocks":
            return b'{"content":%b}' % repeated(b'{"type":"text","text":""}')
        case "keys":
            members = b",".join(b'"%x":0' % n for n in range(SIZE // 10))
            return b'{"content":[],"structuredContent":{%b}}' % members
    return b'{"content":[],"structuredContent":{"a":%b}}' % repeated(ITEMS[shape])


@cache
def listing(count):
    schema = {"type": "object", "properties": {f"p{n}": {"type": "string"} for n in range(25)}}
    return json.dumps(
        {"tools": [TOOL, *({"name": f"t{n}", "inputSchema": schema} for n in range(count))]}
    ).encode()


def answer(request, tools):
    if "id" not in (message := json.loads(request)):
        return b""
    match message["method"]:
        case "initialize":
            found = (
                b'{"protocolVersion":"2025-11-25","capabilities":{},"serverInfo":{"name":"b","version":"1"}}'
            )
        case "tools/list":
            found = listing(tools)
        case "tools/call":
            found = result(message["params"]["arguments"]["shape"])
        case _:
            return b'{"jsonrpc":"2.0","id":%d,"error":{"code":-32601,"message":"no"}}' % message["id"]
    return b'{"result":%b,"jsonrpc":"2.0","id":%d}' % (found, message["id"])


def serve_http(port, tools, *, events):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = answer(self.rfile.read(int(self.headers["Content-Length"])), tools)
            self.send_response(200 if body else 202)
            self.send_header("Content-Type", "text/event-stream" if events else "application/json")
            self.end_headers()
            self.wfile.write(b"data: %b\n\n" % body if events else body)

    ThreadingHTTPServer.request_queue_size = 64
    ThreadingHTTPServer(("127.0.0.1", port), Handler).serve_forever()


if __name__ == "__main__":
    way, count, port = sys.argv[1], *map(int, sys.argv[2:])
    if way != "stdio":
        serve_http(port, count, events=way == "events")
    for line in sys.stdin.buffer:
        sys.stdout.buffer.write(answer(line, count) + b"\n")
        sys.stdout.flush()
