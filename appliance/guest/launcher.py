"""
The launcher, which is the only process besides init that keeps root privileges.

It exists only if the configuration has upstream programs. The kernel can ask it to do only one thing: start
one of those programs, identified by name, as that program's own user.
"""

import os
import socket
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path

from msgspec.structs import replace

from appliance.gateway.programs import Pipes, Programs
from appliance.gateway.settings import UpstreamSettings
from attestation.errors import GecError, Unavailable

FIRST_USER = 2000
MAX_MESSAGE_BYTES = 16 << 10
STREAMS = "stdin", "stdout", "stderr"


class RootLauncher:
    """The kernel's end of the connection to the launcher."""

    def __init__(self, channel: socket.socket) -> None:
        self._channel = channel

    def start(self, name: str, credential: str | None) -> Pipes:
        self._channel.send(f"{name}\n{credential or ''}".encode())
        reason, descriptors, _, _ = socket.recv_fds(
            self._channel, MAX_MESSAGE_BYTES, len(STREAMS), socket.MSG_CMSG_CLOEXEC
        )
        if not descriptors:
            raise Unavailable(reason.decode() or "the launcher has ended")
        return Pipes.of(descriptors)


def link_streams(devices: Path) -> None:
    """Adds /dev/stdin and the like, which some programs open. Elsewhere udev creates them."""
    targets = {name: f"/proc/self/fd/{number}" for number, name in enumerate(STREAMS)}
    for name, target in (targets | {"fd": "/proc/self/fd"}).items():
        with suppress(FileExistsError):
            (devices / name).symlink_to(target)


def fork_launcher(upstreams: Mapping[str, UpstreamSettings], guarded: Sequence[Path]) -> RootLauncher:
    """Forks the launcher. Call this before the kernel drops root, starts a thread or has the token's PIN."""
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


def _serve(
    channel: socket.socket, upstreams: Mapping[str, UpstreamSettings], guarded: Sequence[Path]
) -> None:
    with closing(Programs(upstreams, guarded)) as programs:
        while request := channel.recv(MAX_MESSAGE_BYTES):
            name, _, credential = request.decode().partition("\n")
            try:
                with closing(programs.start(name, credential)) as pipes:
                    socket.send_fds(channel, [b"started"], [each.fileno() for each in pipes])
            except (GecError, OSError) as error:
                channel.send(str(error).encode())
