"""The setting `public_url`."""

import pytest

from appliance.runtime.config import ListenSettings


@pytest.mark.parametrize(
    ("url", "origin"),
    [
        (None, None),
        ("https://gec.bank.example:8443", "https://gec.bank.example:8443"),
        ("HTTPS://GEC.Bank.example:443/", "https://gec.bank.example"),
        ("https://127.0.0.1:4430", "https://127.0.0.1:4430"),
        ("https://[0:0::1]:8443", "https://[::1]:8443"),
    ],
)
def test_the_public_url_is_written_as_a_browser_writes_it(url, origin):
    assert ListenSettings(public_url=url).public_origin == origin


@pytest.mark.parametrize(
    "url",
    [
        "",
        "gec.example",
        "http://gec.example",
        "https://gec.example/console",
        "https://gec.example?a",
        "https://gec.example#a",
        "https://user@gec.example",
        "https://gec.example:0",
        "https://gec.example:65536",
        "https://gec.example\n",
        "https://bänk.example",
        "https://0.0.0.0",
        "https://1.2.3",
        "https://[::1::]",
    ],
)
def test_a_public_url_must_be_an_https_origin(url):
    with pytest.raises(ValueError, match=r"public_url: .* is not https://HOST"):
        ListenSettings(public_url=url)
