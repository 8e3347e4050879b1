"""
The one process besides init that keeps root, and only where the configuration has upstream programs.

All that it does for the kernel is start one of those, by its name, as that program's own user.
"""

import os
import socket
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path

from msgspec.structs import replace

from appliance.gateway.programs import Programs
from appliance.gateway.settings import UpstreamSettings
from attestation.errors import GecError, Unavailable

FIRST_USER = 2000
MAX_MESSAGE_BYTES = 16 << 10


class RootLauncher:
    """The kernel's end."""

    def __init__(self, line: socket.socket) -> None:
        self._line = line

    def start(self, name: str, credential: str | None) -> socket.socket:
        self._line.send(f"{name}\n{credential or ''}".encode())
        reason, descriptors, _, _ = socket.recv_fds(self._line, MAX_MESSAGE_BYTES, 1, socket.MSG_CMSG_CLOEXEC)
        if not descriptors:
            raise Unavailable(reason.decode() or "the launcher has ended")
        return socket.socket(fileno=descriptors[0])


def fork_launcher(upstreams: Mapping[str, UpstreamSettings], guarded: Sequence[Path]) -> RootLauncher:
    """Before the kernel gives up root, and before it has a thread or the token's PIN."""
    users = {
        name: replace(upstreams[name], user=uid) for uid, name in enumerate(sorted(upstreams), FIRST_USER)
    }
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    if os.fork() == 0:
        try:
            ours.close()
            _serve(theirs, users, guarded)
        finally:
            os._exit(0)
    theirs.close()
    return RootLauncher(ours)


def _serve(line: socket.socket, upstreams: Mapping[str, UpstreamSettings], guarded: Sequence[Path]) -> None:
    with closing(Programs(upstreams, guarded)) as programs:
        while request := line.recv(MAX_MESSAGE_BYTES):
            name, _, credential = request.decode().partition("\n")
            try:
                with programs.start(name, credential) as connection:
                    socket.send_fds(line, [b"started"], [connection.fileno()])
            except (GecError, OSError) as error:
                line.send(str(error).encode())
