"""Tests the configuration of destinations, for a kernel, the image and `gec doctor`."""

import pytest

from appliance.doctor import deployment
from appliance.guest.settings import load_image_config
from appliance.guest.site import Site
from appliance.notifications.settings import EmailSettings, WebhookSettings
from appliance.runtime.config import load_config
from attestation.errors import Malformed
from tests.support.manual import DOCS, first_example
from tests.support.notifications import new_secret

EXAMPLE = first_example("notifications.md", "toml")


def load(folder, text):
    (path := folder / "gec.toml").write_text(first_example("configuration.md", "toml") + text)
    return load_config(path)


def test_the_example_loads_and_each_key_is_documented(tmp_path):
    treasury, on_call, tickets = load(tmp_path, EXAMPLE).notifications.values()
    assert [each.wants("health") for each in (treasury, on_call, tickets)] == [False, True, True]
    assert on_call.url_file == tmp_path / "slack-url"
    page, names = (DOCS / "notifications.md").read_text(), EmailSettings.__struct_fields__
    assert [name for name in (*names, *WebhookSettings.__struct_fields__) if f"`{name}`" not in page] == []


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('username = "gec"', 'username = "gec"\nsecurity = "none"', "only for a loopback host"),
        ('username = "gec"', "", "must be set together"),
        ("smtp.bank.example", "smtp.bank.example:587", "without a port"),
        ("treasury-approvers@bank.example", "a@bank.example\\r\\nBcc: b@bank.example", "e-mail address"),
        ('url_file = "slack-url"', 'url = "https://chat.example/hook"', "url"),
        ("https://tickets", "http://tickets", "must be https"),
        ("https://tickets", "https://gec:password@tickets", "user name or a password"),
        ('"email"', '"EMAIL"', "treasury.type`; it must be one of webhook, slack, teams, email"),
        ('type = "email"', "", "treasury`; it must be one of webhook, slack, teams, email"),
        ('"pause"', '"paused"', "paused"),
    ],
)
def test_a_mistake_is_explained(tmp_path, old, new, words):
    with pytest.raises(Malformed, match=words):
        load(tmp_path, EXAMPLE.replace(old, new))


def test_the_image_takes_secrets_only_from_its_sealed_files(tmp_path):
    (path := tmp_path / "appliance.toml").write_text(text := first_example("deployment.md", "toml") + EXAMPLE)
    with pytest.raises(Malformed, match="password_file must name one of secret_files"):
        load_image_config(path)
    path.write_text(
        f'secret_files = ["smtp-password", "slack-url", "tickets-secret"]\n{text}ca_file = "ca.pem"\n'
    )
    site = Site(load_image_config(path), tmp_path / "state", tmp_path / "run/approvals", None)
    destinations = site.kernel_config().notifications.values()
    assert [path.parent for each in destinations for path in each.secret_files.values()] == [site.secrets] * 3
    assert tmp_path / "ca.pem" in site.config.measured_files()


def test_the_doctor_checks_each_destinations_files(tmp_path):
    (tmp_path / "slack-url").write_text("not a URL")
    (tmp_path / "tickets-secret").write_text(new_secret())
    treasury, on_call, tickets = deployment.check_destinations(load(tmp_path, EXAMPLE))
    assert (treasury.status, on_call.status, tickets.status) == ("failed", "failed", "warning")
    assert "smtp-password" in treasury.detail
    assert "public_url" in tickets.fix
