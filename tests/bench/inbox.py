"""Measures a page of the inbox, a search and one request, with few and with many requests waiting.

Each figure is the median elapsed time of a call, on a kernel whose log is in memory.
"""

import asyncio
import json
import statistics
import sys
import threading
import time

from appliance.wire import escalation_pb2 as wire
from tests.support.bank import Bank
from tests.support.memory import MemoryRig

REPEATS = 21


def median_ms(client, request):
    def once():
        start = time.perf_counter()
        client._connection.call(request)
        return (time.perf_counter() - start) * 1000

    return round(statistics.median(once() for _ in range(REPEATS)), 1)


def measure(sizes):
    threading.Thread(target=(loop := asyncio.new_event_loop()).run_forever, daemon=True).start()
    (rig := MemoryRig(loop)).start()
    try:
        rig.seed()
        bank, ids = Bank(rig), []
        for size in sizes:
            ids += [bank.hold()[1] for _ in range(size - len(ids))]
            requests = {
                "page_ms": wire.ListInboxRequest(),
                "search_ms": wire.ListInboxRequest(search="PAY-0007"),
                "request_ms": wire.GetEscalationRequest(hem_id=ids[0]),
            }
            yield {"waiting": size} | {
                name: median_ms(bank.human(1), each) for name, each in requests.items()
            }
    finally:
        rig.stop()


if __name__ == "__main__":
    for row in measure(sorted(map(int, sys.argv[1:])) or (25, 1000)):
        print(json.dumps(row), flush=True)
