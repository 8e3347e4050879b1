"""Sets the image's clock with chrony, from the time servers that the operator configured and no others."""

import os
import ssl
import time
from pathlib import Path

from appliance.guest import console
from appliance.guest.settings import NetworkSettings, nts_address
from appliance.guest.system import POLL_SECONDS, WAIT_SECONDS, describe_privileges, run, start, wait_for
from attestation.encoding import der
from attestation.errors import Unavailable

USER, USER_ID = "chrony", 123
FOLDER = Path("/run/chrony")
# The network is configured once this file exists.
RESOLVER = Path("/run/resolv.conf")
FIRST_TIME_SECONDS = 30
COMMON = (
    # It serves neither time nor commands.
    *("port 0", "cmdport 0", "bindcmdaddress /"),
    # A large error is corrected by a step, which the kernel can judge. A change of rate would also affect the
    # monotonic clock, so those are limited to what the kernel takes for drift.
    *("makestep 1 -1", "maxdrift 500", "maxslewrate 500"),
)


def start_time_client(settings: NetworkSettings) -> None:
    """
    Sets the clock once, and then keeps it set. Does nothing if no time server is configured.

    A failure is only reported, because the kernel makes its own checks of the clock.
    """
    if not (settings.nts_servers or settings.time_servers):
        return
    FOLDER.mkdir(mode=0o750)
    os.chown(FOLDER, USER_ID, USER_ID)
    # chronyd changes to this user before it uses the network, and keeps only CAP_SYS_TIME.
    command = "chronyd", "-4", "-u", USER, "-F", "1", "-f", str(write_configuration(settings, FOLDER))
    try:
        wait_for(lambda: RESOLVER.parent.glob(RESOLVER.name), "network address")
        run(*command, "-q", "-t", FIRST_TIME_SECONDS)
        console.write_line(f"the clock is set by {'NTS' if settings.nts_servers else 'NTP'}")
    except Unavailable as error:
        console.write_line(f"the clock is not set yet: {error}")
    client, deadline = start(*command, "-n"), time.monotonic() + WAIT_SECONDS
    while client.poll() is None and time.monotonic() < deadline:
        if (privileges := describe_privileges(client.pid)).startswith(f"Uid {USER_ID},"):
            console.write_line(f"the time client has {privileges}")
            return
        time.sleep(POLL_SECONDS)
    client.kill()
    console.write_line("the time client did not start")


def write_configuration(settings: NetworkSettings, folder: Path) -> Path:
    lines = [*COMMON, f"pidfile {folder}/chronyd.pid"]
    lines += (f"server {each} iburst" for each in settings.time_servers)
    lines += (
        f"server {host} iburst nts ntsport {port}" for host, port in map(nts_address, settings.nts_servers)
    )
    if settings.nts_servers:
        # Until the first update, a certificate's dates could only be checked against the host's time.
        lines.append("nocerttimecheck 1")
    if settings.nts_ca_file:
        # The client's user may have no access to the configuration's folder.
        roots = "".join(map(ssl.DER_cert_to_PEM_cert, der.read_all(settings.nts_ca_file)))
        (folder / "roots.pem").write_text(roots)
        lines += ["nosystemcert", f"ntstrustedcerts {folder}/roots.pem"]
    (path := folder / "chrony.conf").write_text("".join(f"{line}\n" for line in lines))
    return path
