"""Runs the image's own chronyd as an NTS server on loopback. It cannot change this machine's clock."""

import socket
import subprocess
from contextlib import contextmanager

from appliance.dev.processes import child
from tests.support.waiting import wait_for

# The address at which a guest of QEMU's user network reaches the host's loopback interface.
HOST = "10.0.2.2"
REQUEST = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=time"


def unused_port(kind):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def nts_server(root, folder):
    """Yields the server's address for a guest. Its certificate is `time.pem` in `folder`."""
    files = "-keyout", folder / "time.key", "-out", folder / "time.pem"
    names = "-addext", f"subjectAltName=IP:{HOST},IP:127.0.0.1"
    subprocess.run([*REQUEST.split(), *names, *files], check=True, capture_output=True)
    port = unused_port(socket.SOCK_STREAM)
    directives = (
        *("bindaddress 127.0.0.1", "allow 127.0.0.1", "local stratum 1", "cmdport 0", "bindcmdaddress /"),
        *(f"port {unused_port(socket.SOCK_DGRAM)}", f"ntsport {port}", "ntsprocesses 0"),
        *("ntsserverkey /mnt/time.key", "ntsservercert /mnt/time.pem", "pidfile /mnt/time.pid"),
    )
    sandbox = "bwrap", "--unshare-all", "--share-net", "--die-with-parent", "--uid", "1000", "--gid", "1000"
    mounts = "--ro-bind", str(root), "/", "--dev", "/dev", "--bind", str(folder), "/mnt"
    # With directives on its command line, chronyd reads no configuration file. -x leaves the clock alone.
    with child([*sandbox, *mounts, "/usr/sbin/chronyd", "-x", "-U", "-4", "-d", "-u", "gec", *directives]):
        wait_for(lambda: accepts(port))
        yield f"{HOST}:{port}"
