import atexit
import random
import socket
from contextlib import ExitStack

# Below those that Linux gives to whoever binds port 0 or connects.
PORTS = range(20_000, 32_768)


def free_port():
    """It stays free while its server is away: an abstract Unix socket keeps other tests off it."""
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
