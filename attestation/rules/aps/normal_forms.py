"""
The normal forms of paths, URLs and e-mail addresses, in which Cedar sees such inputs.

The upstream receives the value as the agent wrote it. A value therefore has a normal form only if all usual
programs read it in the same way. For any other value, each function raises `Ambiguous`.
"""

import re
import string
import unicodedata
from collections.abc import Callable
from ipaddress import IPv4Address, IPv6Address
from urllib.parse import unquote

# Control characters, and the invisible ones that hide or reorder text.
_HIDDEN = re.compile(
    "[\x00-\x1f\x7f-\x9f\xad\u061c\u200b\u200e\u200f\u2028-\u202e\u2060-\u206f\ufeff\U000e0000-\U000e007f]"
)
_ENCODED = re.compile("%[0-9A-Fa-f]{2}|%[uU][0-9A-Fa-f]{4}")
# Some programs drop whatever follows the dots, as in `..;` and `.. `.
_PARENT = re.compile(r"\.\.(?![A-Za-z0-9])")
_HOST_NAME = re.compile(r"[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*")
_NUMBER = re.compile("[0-9]+|0x[0-9a-f]*")
_URL = re.compile(
    r"(?P<scheme>[A-Za-z][A-Za-z0-9+.-]*)://(?P<host>\[[^]/?#]*\]|[^:/?#]*)(:(?P<port>[0-9]{1,5}))?"
    r"(?P<path>/[^?#]*)?(?P<query>\?[^#]*)?(#.*)?"
)
_NOT_IN_URL = re.compile(r"[^A-Za-z0-9._~:/?#\[\]@!$&'()*+,;=%-]|%(?![0-9A-Fa-f]{2})")
_OVERLONG = re.compile("%(C[01]|E0%[89]|F0%8)")
_UNRESERVED = string.ascii_letters + string.digits + "._~-"
_DEFAULT_PORTS = {"http": 80, "ws": 80, "https": 443, "wss": 443, "ftp": 21}
# Some mail servers read `%` and `!` as a route to another host, and a leading `-` as an option.
_LOCAL_PART = re.compile(r"(?!-)[A-Za-z0-9_'+=#&-]+(\.[A-Za-z0-9_'+=#&-]+)*")


class Ambiguous(ValueError):
    """The message is recorded in the log, so it never contains the value."""


def path(value: str) -> str:
    """Returns an absolute POSIX path without empty and `.` segments."""
    if not unicodedata.is_normalized("NFC", value):
        raise Ambiguous("it is not in Unicode's composed form (NFC)")
    segments = _segments(value)
    # Some programs read a full-width dot or slash as the ordinary one.
    if len(_segments(unicodedata.normalize("NFKC", value))) != len(segments):
        raise Ambiguous("it has a character that resembles a dot or a slash")
    return "/" + "/".join(segments)


def _segments(value: str) -> list[str]:
    if not value.startswith("/") or value.startswith("//"):
        raise Ambiguous("it does not start with exactly one /")
    if "\\" in value or _HIDDEN.search(value) or _ENCODED.search(value):
        raise Ambiguous("it has a backslash, an invisible character or a percent-encoded character")
    segments = [each for each in value.split("/") if each not in ("", ".")]
    # Where `..` leads depends on symbolic links, so it cannot be resolved here.
    if any(map(_PARENT.match, segments)):
        raise Ambiguous("it has a .. segment")
    if any(each != each.strip() for each in segments) or value.endswith(("'", '"')):
        raise Ambiguous("a name in it starts or ends with a space, or it ends with a quotation mark")
    return segments


def url(value: str) -> str:
    """Returns an absolute URL in the normal form of RFC 3986 §6.2, without its fragment."""
    if _NOT_IN_URL.search(value):
        raise Ambiguous("it has a character that must be percent-encoded")
    if (found := _URL.fullmatch(value)) is None or "@" in found["host"]:
        raise Ambiguous("it is not of the form scheme://host/path, without a user name")
    scheme, port = found["scheme"].lower(), int(found["port"]) if found["port"] else None
    if port is not None and not 0 < port < 1 << 16:
        raise Ambiguous("its port is not valid")
    location = _with_plain_escapes(found["path"] or "/")
    if "//" in location or re.search("%(2F|5C|25|[01][0-9A-F])", location):
        raise Ambiguous("its path has a doubled slash, or encodes a slash, a % or a control character")
    if any(map(_is_dots, location.split("/"))):
        raise Ambiguous("its path has a . or .. segment")
    # Some servers read an overlong UTF-8 sequence or a full-width character as a dot or a slash.
    read = unicodedata.normalize("NFKC", unquote(location))
    is_disguised = read.count("/") != location.count("/") or "\\" in read
    if is_disguised or _OVERLONG.search(location) or any(map(_is_dots, read.split("/"))):
        raise Ambiguous("its path encodes a character that resembles a dot or a slash")
    authority = _host(found["host"]) + ("" if port in (None, _DEFAULT_PORTS.get(scheme)) else f":{port}")
    return f"{scheme}://{authority}{location}{_with_plain_escapes(found['query'] or '')}"


def _is_dots(segment: str) -> bool:
    return segment.partition(";")[0] == "." or _PARENT.match(segment) is not None


def _with_plain_escapes(text: str) -> str:
    def plain(found: re.Match[str]) -> str:
        character = chr(int(found[1], 16))
        return character if character in _UNRESERVED else found[0].upper()

    return re.sub("%([0-9A-Fa-f]{2})", plain, text)


def _host(text: str) -> str:
    name = text.lower().removesuffix(".")
    if not (name.startswith("[") or _NUMBER.fullmatch(name.rpartition(".")[2])):
        return _host_name(name)
    try:
        if not name.startswith("["):
            return str(IPv4Address(name))
        # An IPv4 address can also be written within an IPv6 address.
        if not ((address := IPv6Address(name[1:-1])).scope_id or 1 < int(address) < 1 << 48):
            return f"[{address.compressed}]"
    except ValueError:
        pass
    raise Ambiguous("its host is an IP address in an unusual form")


def _host_name(name: str) -> str:
    if not _HOST_NAME.fullmatch(name):
        raise Ambiguous("its host is not a name in ASCII")
    return name


def email(value: str) -> str:
    """Returns a single plain address in lower case."""
    local, _, domain = value.partition("@")
    if not (value.isascii() and _LOCAL_PART.fullmatch(local) and _HOST_NAME.fullmatch(domain.lower())):
        raise Ambiguous("it is not one plain address of the form name@domain, in ASCII")
    return value.lower()


BY_TYPE: dict[str, Callable[[str], str]] = {"path": path, "url": url, "email": email}
