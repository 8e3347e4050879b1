"""Tests what `gec dev` announces when it starts, and where it listens."""

import socket
from unittest.mock import AsyncMock

import pytest

from appliance.dev import listening
from appliance.dev.layout import DevFolder, Ready
from appliance.runtime.config import load_config
from appliance.runtime.supervisor import Supervisor
from appliance.service.health import Health, Part
from attestation.encoding import canonical
from tests.support.authority import NAME, Authority
from tests.support.commands import gec_json, offline, spawned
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


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        return one.getsockname()[1], other.getsockname()[1]


def test_dev_serves_a_web_certificate_at_its_public_url(dev_folder, tmp_path):
    folder, ca, (grpc, https) = dev_folder(tmp_path / "dev"), Authority(tmp_path), free_ports()
    url, request, issued = f"https://{NAME}:{https}", tmp_path / "gec.csr", tmp_path / "gec.cer"
    with spawned(folder, "--custody=tpm", f"--public-url={url}", f"--grpc-port={grpc}") as (_, ready):
        assert (ready.grpc, ready.https) == (f"127.0.0.1:{grpc}", f"https://127.0.0.1:{https}")
        access = "--trust", folder.trust, "--key", folder.keys / "operator.pem", "--allow-simulated"
        assert gec_json("certificate", "request", ready.grpc, "--out", request, *access)[0] == 0
        issued.write_bytes(ca.sign(request.read_text()) + ca.issuing)
        assert gec_json("certificate", "install", ready.grpc, issued, *access)[0] == 0
        assert ca.curl(ready.https).returncode == 0
    assert load_config(folder.config).listen.public_url == url
    for path in folder.config, folder.trust:
        assert path.read_text().startswith("# `gec dev` rewrites this file")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--public-url=http://localhost:{port}", "--public-url: 'http://localhost"),
        ("--public-url=https://localhost:{port} --grpc-port={port}", "cannot both use the port"),
        ("--public-url=https://localhost:{port}", "choose another port with --https-port"),
        ("--grpc-port={port}", "choose another port with --grpc-port"),
    ],
)
def test_dev_refuses_an_unusable_address_before_it_makes_keys(tmp_path, options, words):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        code, text = offline("dev", "--dir", tmp_path, *options.format(port=taken.getsockname()[1]).split())
    assert (code, words in text, (tmp_path / "keys").exists()) == (2, True, False), text


def test_a_requested_port_goes_before_the_previous_runs(tmp_path):
    folder, (grpc, https) = DevFolder(tmp_path), free_ports()
    folder.last_ready.parent.mkdir()
    last = Ready(f"127.0.0.1:{grpc}", f"https://127.0.0.1:{https}", "", "")
    folder.last_ready.write_bytes(canonical.encode(last))

    def ports(*options):
        listen = listening.with_previous_ports(folder, listening.requested(*options))
        return [int(each.rpartition(":")[2]) for each in (listen.grpc, listen.https)]

    assert ports(None, None, None) == [grpc, https]
    assert ports("https://localhost", 8443, None) == [grpc, 8443]
    assert ports(None, grpc, None) == [0, grpc]
