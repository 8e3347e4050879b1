"""Prepares the image's database, and waits for a PostgreSQL server that cannot be reached."""

import asyncio
import time
from collections.abc import Callable
from datetime import UTC, datetime

from appliance.guest import console
from appliance.host import http
from appliance.host.tasks import is_set_within
from appliance.runtime import backup, storage
from appliance.runtime.config import Config
from appliance.runtime.provisioning import initialize, initialize_shadow
from attestation.encoding import files, keys
from attestation.errors import AlreadyExists, FailedPrecondition, Unavailable

RETRY_SECONDS = 1
# The network may still be coming up, so the first failures are not reported.
QUIET_SECONDS = 15


def prepare_for_enrolment(config: Config, *, shadow: bool) -> None:
    """
    Creates the first key and the empty log, if they are missing. A shadow gets only the key.

    It always connects to a configured server, so that a wrong password is never sealed.
    """
    state, writer = config.state, _writer(config)
    if state.certificate.exists() and (config.database or shadow):
        if shadow and not state.own_certificate().shadow_of:
            raise FailedPrecondition(
                "this appliance has a log of its own; a shadow needs an empty state disk"
            )
        return
    is_own = state.public_key.exists() and writer == keys.fingerprint(files.read_public_key(state.public_key))
    if shadow:
        if config.cluster and (writer is None or is_own):
            raise FailedPrecondition("the database holds no other kernel's log, so there is none to follow")
        initialize_shadow(config)
    elif writer is not None and not is_own:
        raise AlreadyExists("the database holds another kernel's log; to follow it, give --shadow-of")
    elif not (is_own or state.database.exists()):
        initialize(state, config.custody, config.database)


def wait_and_migrate(config: Config, say: Callable[[str], None]) -> bool:
    """
    Waits until the server answers, and moves a log from the state disk to it if it has none.

    Returns False if the machine is stopped first.
    """
    if config.database is None:
        return True

    async def run() -> bool:
        stop, began, reported = http.stop_on_signals(), time.monotonic(), None
        while not stop.is_set():
            try:
                writer = await asyncio.to_thread(_writer, config)
            except Unavailable as error:
                if time.monotonic() - began >= QUIET_SECONDS and str(error) != reported:
                    say(f"{console.WAITING}: {(reported := str(error))}")
                await is_set_within(stop, RETRY_SECONDS)
                continue
            if writer is None and config.state.database.exists():
                await asyncio.to_thread(backup.migrate, config, datetime.now(UTC))
            break
        return not stop.is_set()

    return asyncio.run(run())


def _writer(config: Config) -> str | None:
    """Returns the name of the server's writer, or None if there is no server or it holds no log."""
    return storage.writer_of(config.database.url) if config.database else None
