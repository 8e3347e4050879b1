import atexit
import random
import socket
import ssl
from contextlib import ExitStack

import httpx

# These ports are below the range that Linux assigns to outgoing connections and to binds of port 0.
PORTS = range(20_000, 32_768)


def free_port():
    """Returns a free port. An abstract Unix socket reserves it from other tests while its server is down."""
    for port in random.SystemRandom().sample(PORTS, 100):
        with ExitStack() as attempt:
            claim = attempt.enter_context(socket.socket(socket.AF_UNIX))
            try:
                claim.bind(f"\0soos-gec-test-port-{port}")
                socket.create_server(("127.0.0.1", port)).close()
            except OSError:
                continue
            atexit.register(attempt.pop_all().close)
            return port
    raise AssertionError("no port is free")


def plain_get(url):
    """Returns the text at an http URL. By default, httpx would first load every public CA."""
    return httpx.get(url, trust_env=False, verify=ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)).text
