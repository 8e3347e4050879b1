"""An upstream that answers with bytes that a test has written, for the defects that no SDK lets through.

`script.json` in its folder maps a method, followed by any cursor, to a reply. In a reply, `$ID` stands for
the request's id and each character for one byte. A reply may be a list of an HTTP status, a type and a body.
As a program, it exits on a request that has no reply. It imports only the standard library, to start quickly.
"""

import json
import os
import sys
from pathlib import Path

STATELESS = "io.modelcontextprotocol/protocolVersion"


def reply_to(folder, line):
    request = json.loads(line)
    with (folder / "heard.jsonl").open("a") as journal:
        print(json.dumps(request), file=journal)
    if "id" not in request:
        return [202, "text/plain", b""]
    script, params = json.loads((folder / "script.json").read_text()), request.get("params", {})
    key = request["method"] + (f" {params['cursor']}" if "cursor" in params else "")
    found = script.get(f"stateless {key}" if STATELESS in params.get("_meta", {}) else key)
    status, kind, body = (
        [200, "application/json", found] if isinstance(found, str) else found or [500, "", ""]
    )
    return [status, kind, body.replace("$ID", json.dumps(request["id"])).encode("latin-1")]


if __name__ == "__main__":
    with Path("/dev/stdin").open() as requests, Path("/dev/stdout").open("wb", buffering=0) as replies:
        for line in requests:
            status, _, body = reply_to(Path(sys.argv[1]), line)
            if status == 500:
                sys.exit(f"no reply to {json.loads(line)['method']} with {os.environ.get('KEY')}")
            replies.write(body and body + b"\n")
