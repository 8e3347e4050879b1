"""Tests the normal forms of paths, URLs and e-mail addresses."""

import posixpath
from contextlib import suppress
from unicodedata import normalize
from urllib.parse import unquote, urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st

from attestation.rules.aps.normal_forms import Ambiguous, email, path, url

NORMAL = {
    path: {
        "/": "/",
        "/data//out/./a.txt/": "/data/out/a.txt",
        "/data/..hidden/50% off/\u00e9t\u00e9..txt": "/data/..hidden/50% off/\u00e9t\u00e9..txt",
    },
    url: {
        "https://a.example/caf%c3%a9/%e9": "https://a.example/caf%C3%A9/%E9",
        "HTTPS://Bank.Example.:443": "https://bank.example/",
        "http://bank.example:0443/%61dmin/%c3%a9?to=%2fa#part": "http://bank.example:443/admin/%C3%A9?to=%2Fa",
        "http://127.0.0.1:80/": "http://127.0.0.1/",
        "http://[0:0:0:0:0:0:0:1]:8080": "http://[::1]:8080/",
    },
    email: {"Pay.Desk+x@Bank.Example": "pay.desk+x@bank.example"},
}
AMBIGUOUS = {
    path: [
        *("", "out/a", "~/a", "//host/a", "file:///data/a", "C:\\data", "/data/out\\..\\a"),
        *("/data/out/../a", "/data/out/..", "/data/out/.. /a", "/data/out/..;/a", '/data/out/.."'),
        *("/data/out/%2e%2e/a", "/data/out/%252e", "/data/%u002e", "/data/a\x00.txt", "/data/a\n"),
        *("/data/out/\uff0e\uff0e/a", "/data/out\uff0fa", "/data/e\u0301", "/data/\u202etxt.exe", "/data/a "),
    ],
    url: [
        *("bank.example/a", "//bank.example", "https:bank.example", "https:///a", "file:///etc/passwd"),
        *(
            "https://bank.example@evil.example/",
            "https://a:b@evil.example",
            "https://bank.example\\@evil.example",
        ),
        *(
            "https://b%61nk.example/",
            "https://b\u0430nk.example/",
            " https://bank.example",
            "https://a..example/",
        ),
        *("http://0x7f.1/", "http://2130706433/", "http://127.0.0.01/", "http://[::ffff:7f00:1]/"),
        *("https://a.example/x/../y", "https://a.example/x/%2e%2E/y", "https://a.example/x/..;/y"),
        *(
            "https://a.example//y",
            "https://a.example/x%2fy",
            "https://a.example/%252e",
            "https://a.example:99999",
        ),
        *("https://a.example/x/%c0%ae%c0%ae/y", "https://a.example/x/%e0%80%ae./y"),
        *("https://a.example/x/%EF%BC%8E%EF%BC%8E/y", "https://a.example/x/a%EF%BC%8F../y"),
    ],
    email: [
        *("", "desk", "a@b.example,c@d.example", "Desk <a@b.example>", '"a@evil.example"@b.example'),
        *("a@evil.example@b.example", "a%evil.example@b.example", "a@b.example\nBcc: c", "a@b.example."),
        *("a@[127.0.0.1]", "a(c)@b.example", "a@ban\u212a.example", "-Xlog@b.example"),
    ],
}


def pieces(*texts):
    return st.lists(st.sampled_from(texts), max_size=8).map("".join)


@pytest.mark.parametrize("form", NORMAL)
def test_a_value_has_one_normal_form_or_is_ambiguous(form):
    for value, expected in NORMAL[form].items():
        assert form(value) == expected == form(expected)
    for value in AMBIGUOUS[form]:
        with pytest.raises(Ambiguous):
            form(value)


@pytest.mark.parametrize(
    ("rest", "words"),
    [
        ("a b", "must be percent-encoded"),
        ("?q=%zz", "must be percent-encoded"),
        ("x/../y", r"has a \. or \.\. segment"),
        ("x/./y", r"has a \. or \.\. segment"),
    ],
)
def test_the_fault_in_a_url_is_named(rest, words):
    assert url("https://a.example/a%20b/x..y?q=%25")
    with pytest.raises(Ambiguous, match=words):
        url(f"https://a.example/{rest}")


@given(pieces("/", ".", "..", "a", "%2e", "%2f", "%", "2e", "\\", " ", '"', "\uff0e", "\u2025", "\uff0f"))
def test_a_path_under_a_folder_stays_there_however_a_server_reads_it(rest):
    with suppress(Ambiguous):
        if path(value := f"/data/out/{rest}").startswith("/data/out/"):
            read = normalize("NFKC", unquote(unquote(value))).strip().strip('"').replace("\\", "/")
            assert f"{posixpath.normpath(read)}/".startswith("/data/out/")


@given(pieces("a.example", "b.example", "@", ":", "/", "\\", "#", "?", ".", "80", "%2f", "[", "]"))
def test_a_urls_normal_form_has_the_host_that_another_parser_finds(rest):
    with suppress(Ambiguous):
        normal = url(value := f"https://{rest}")
        assert urlsplit(normal).hostname == urlsplit(value).hostname.removesuffix(".")
        assert url(normal) == normal
