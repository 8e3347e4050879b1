"""The settings of the image's time client. A boot in tests/image runs the client itself."""

import pytest

from appliance.guest import time_client
from appliance.guest.settings import NetworkSettings
from attestation.encoding import canonical
from attestation.errors import Malformed


def test_the_client_is_given_only_the_configured_servers_and_without_any_it_is_not_started(
    tmp_path, monkeypatch
):
    settings = NetworkSettings(nts_servers=("a.example", "10.0.0.1:4461"))
    lines = time_client.write_configuration(settings, tmp_path).read_text().splitlines()
    assert [
        line for line in lines if line.startswith(("server", "pool", "peer", "include", "sourcedir"))
    ] == [
        "server a.example iburst nts ntsport 4460",
        "server 10.0.0.1 iburst nts ntsport 4461",
    ]
    started = []
    monkeypatch.setattr(time_client, "FOLDER", tmp_path / "chrony")
    for name in "run", "start":
        monkeypatch.setattr(time_client, name, lambda *command: started.append(command))
    time_client.start_time_client(NetworkSettings())
    assert (started, (tmp_path / "chrony").exists()) == ([], False)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"nts_servers": ["a.example"], "time_servers": ["b.example"]}, "cannot be combined"),
        ({"nts_servers": ["a.example\npool b.example"]}, "must be a host name"),
        ({"nts_servers": ["a.example:0"]}, "must be a host name"),
        ({"nts_servers": ["[::1]:4460"]}, "IPv4"),
    ],
)
def test_wrong_time_servers_are_refused(fields, words):
    with pytest.raises(Malformed, match=words):
        canonical.convert(fields, NetworkSettings, "network")
