"""Reports to the operator what the TEE's evidence lacks, and waits for collateral."""

import asyncio
from collections.abc import Callable

from appliance.custody.machine import Machine
from appliance.custody.reports.collateral import EvidenceIncomplete
from appliance.guest import console
from appliance.guest.site import Site
from appliance.host import http
from appliance.host.tasks import is_set_within
from appliance.runtime.config import Config
from appliance.runtime.enrolment_server import receiving_collateral

RETRY_SECONDS = 1


def missing_collateral(machine: Machine) -> str | None:
    """
    Describes what the evidence lacks and how to supply it, or returns None if it is complete.

    Raises `Unavailable` if the TEE itself fails.
    """
    try:
        if machine.tee:
            machine.tee.collateral()
    except EvidenceIncomplete as error:
        return str(error)
    return None


def wait_for_collateral(site: Site, config: Config, machine: Machine, say: Callable[[str], None]) -> bool:
    """Returns True once the evidence is complete, and False if the machine is stopped first."""
    missing = missing_collateral(machine)

    async def run() -> None:
        nonlocal missing
        stop, reported = http.stop_on_signals(), None
        async with receiving_collateral(machine, site.operator_key, config, lambda: str(missing)):
            while missing and not stop.is_set():
                if missing != reported:
                    say(f"{console.WAITING}: {(reported := missing)}")
                await is_set_within(stop, RETRY_SECONDS)
                if not stop.is_set():
                    missing = await asyncio.to_thread(missing_collateral, machine)

    if missing:
        asyncio.run(run())
    return missing is None
