"""Gives shell scripts and other programs a `gec` that is forked, like the one that the tests run directly."""

import json
import os
import shlex
import socket
import sys
import tempfile
import threading
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path
from socketserver import BaseRequestHandler, ThreadingUnixStreamServer

from tests.support import forks, gec_relay

MAX_REQUEST_BYTES = 1 << 18


class _Command(BaseRequestHandler):
    def handle(self):
        request, descriptors, *_ = socket.recv_fds(self.request, MAX_REQUEST_BYTES, 3)
        with ExitStack() as opened:
            streams = [opened.enter_context(Connection(each)) for each in descriptors]
            process = forks.start(*json.loads(request), streams)
        # The socket becomes readable if the relay is killed, and the command then ends too.
        if process.sentinel not in wait([process.sentinel, self.request]):
            process.kill()
        code = process.wait()
        process.close()
        with suppress(OSError):
            self.request.send(str(code).encode())


class _Server(ThreadingUnixStreamServer):
    socket_type, daemon_threads = socket.SOCK_SEQPACKET, True


@contextmanager
def forking_gec():
    """Yields the program, and a PATH that finds it before the other programs of the virtual environment."""
    with tempfile.TemporaryDirectory(prefix="gec-") as name, _Server(f"{name}/socket", _Command) as server:
        relay = shlex.join([sys.executable, "-I", "-S", gec_relay.__file__, server.server_address])
        (program := Path(name, "gec")).write_text(f'#!/bin/sh\nexec {relay} "$@"\n')
        program.chmod(0o700)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield program, f"{name}:{Path(sys.executable).parent}:{os.environ['PATH']}"
        finally:
            server.shutdown()
