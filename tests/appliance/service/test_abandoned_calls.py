"""Tests work that continues after its caller has disconnected."""

import asyncio
import gc
from types import SimpleNamespace

import pytest

from appliance.service.transfer_in import IncomingTransfers
from attestation.errors import Unavailable


def test_a_transfer_that_fails_after_its_source_has_gone_logs_no_traceback(caplog):
    async def run():
        entered, released = asyncio.Event(), asyncio.Event()

        async def fail_later(_):
            entered.set()
            await released.wait()
            raise Unavailable("an injected fault")

        incoming = IncomingTransfers(SimpleNamespace(run=fail_later))
        call = asyncio.create_task(incoming.receive("source", "first"))
        await entered.wait()
        call.cancel()
        await asyncio.wait([call])
        released.set()
        # This call waits for the first one, and its caller is still there to get the error.
        with pytest.raises(Unavailable):
            await incoming.receive("source", "second")

    asyncio.run(run())
    gc.collect()
    assert caplog.text == ""
