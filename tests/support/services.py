"""Runs the transparency services of the test kernels as threads of one separate process.

A process for each service would take a fifth of the time that a kernel needs to start. The separate process
keeps the services out of reach of whatever a test patches.
"""

import asyncio
import json
import os
import sys
import tempfile
import threading
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from pathlib import Path

from appliance.host import http
from appliance.transparency import server
from appliance.transparency.policy import RegistrationPolicy
from appliance.wire.address import Address
from attestation.encoding import files
from tests.mutation import switches
from tests.support import forks


@contextmanager
def service_host():
    """Yields a replacement for `provisioning.transparency_process`."""
    lock = threading.Lock()

    def ask(*request):
        with lock:
            print(json.dumps(request, default=str), file=process.stdin, flush=True)
            reply = json.loads(process.stdout.readline())
        assert "error" not in reply, reply
        return reply

    @contextmanager
    def service(folder, issuers, address):
        url, logged = ask(folder, issuers, address)["url"], log.stat().st_size
        try:
            yield url
            assert b"Traceback" not in (text := log.read_bytes()[logged:]), text.decode()
        finally:
            ask(folder)

    with (
        tempfile.NamedTemporaryFile(prefix="gec-test-") as file,
        forks.child(log := Path(file.name), function=_host) as process,
    ):
        yield service


def _host():
    """Starts or stops a service for each line of standard input."""
    sys.stderr, running = Path(sys.argv[1]).open("a", buffering=1), {}  # noqa: SIM115
    # This process outlives the test that starts it, so it must not keep that test's mutation.
    for name in switches.DISABLED, switches.FIRED:
        os.environ.pop(name, None)
    http._Server.shutdown = _shut_down_at_once
    for line in sys.stdin:
        folder, *options = json.loads(line)
        try:
            if options:
                running[folder] = stack = ExitStack()
                reply = {"url": stack.enter_context(_serving(Path(folder), *options))}
            else:
                running.pop(folder).close()
                reply = {}
        except Exception as error:  # noqa: BLE001 (the test reports it)
            reply = {"error": repr(error)}
        print(json.dumps(reply), flush=True)


@contextmanager
def _serving(folder, issuers, address):
    policy = RegistrationPolicy([files.read_public_key(Path(each)) for each in issuers], [])
    ready, stop = Future(), Future()
    given = folder, server.Listening(Address.parse(address)), policy, ready.set_result
    with ThreadPoolExecutor(1) as thread:
        ended = thread.submit(server.serve, *given, lambda: asyncio.wrap_future(stop))
        try:
            yield next(as_completed([ready, ended])).result()
        finally:
            stop.set_result(None)
    ended.result()


async def _shut_down_at_once(self, sockets=None):
    """Replaces uvicorn's shutdown, which sleeps for a tenth of a second."""
    for listener in self.servers:
        listener.close()
    for connection in list(self.server_state.connections):
        connection.transport.abort()
    await asyncio.gather(*self.server_state.tasks)
