"""Tests what `gec dev` announces when it starts."""

from unittest.mock import AsyncMock

from appliance.runtime.supervisor import Supervisor
from appliance.service.health import Health, Part
from tests.support.commands import offline
from tests.support.faults import patched


def test_dev_does_not_claim_to_serve_while_a_component_has_failed(dev_folder, tmp_path):
    folder = dev_folder(tmp_path)

    def start(condition):
        parts = AsyncMock(return_value=[Part("clock", condition, "it has jumped")])
        with patched(Supervisor, "watch", AsyncMock()), patched(Health, "parts", parts):
            return offline("dev", "--dir", folder.path, "--custody", "tpm")

    code, text = start("failed")
    assert (code, "example data cannot be added" in text, "it has jumped" in text) == (2, True, True), text
    assert start("ok")[1].startswith("A development appliance is serving")
    code, text = start("failed")
    assert (code, "but not serving" in text, 'failed ["it has jumped"]' in text) == (0, True, True), text
