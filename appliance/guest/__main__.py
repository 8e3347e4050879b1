"""The image's main program. It starts as root and drops its privileges before it serves."""

import logging
import os

from appliance.guest import boot, console
from appliance.guest.system import describe_privileges
from attestation.errors import GecError


def main() -> None:
    os.environ["GRPC_VERBOSITY"] = "NONE"
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    try:
        site = boot.prepare()
        launcher = boot.start_launcher(site)
        boot.drop_privileges()
        console.write_line(describe_privileges(os.getpid()))
        # This import is delayed so that the servers' libraries never run as root.
        from appliance.guest.service import serve

        serve(site, site.kernel_config(), console.write_line, launcher)
    except (GecError, OSError) as error:
        console.write_line(f"{console.STOPPED}: {error}")


main()
