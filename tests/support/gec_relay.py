"""Stands in for the `gec` program: it has the tests fork the command, and ends with its exit code."""

import json
import os
import socket
import sys


def main(address, *arguments):
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as tests:
        tests.connect(address)
        request = arguments, os.path.realpath("."), dict(os.environ)
        socket.send_fds(tests, [json.dumps(request).encode()], range(3))
        return int(tests.recv(16))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
