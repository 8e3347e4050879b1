"""Network addresses in the form HOST:PORT."""

import ipaddress
import re
from typing import NamedTuple, Self

from attestation.errors import Malformed

# Every kernel's TLS certificate has this name. Clients pin the key, so the name does not authenticate
# anything.
TLS_NAME = "soos-gec.invalid"

_FORM = re.compile(r"(?:\[(?P<v6>[0-9A-Fa-f:.]+)\]|(?P<name>[A-Za-z0-9_.-]{1,253})):(?P<port>[0-9]{1,5})")
_ORIGIN = re.compile(
    r"https://(?P<host>\[[0-9a-f:.]+\]|[a-z0-9-]{1,63}(?:\.[a-z0-9-]{1,63})*)(?::(?P<port>[0-9]{1,5}))?/?"
)
HTTPS_PORT = 443


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        match = _FORM.fullmatch(text)
        if match is None or int(match["port"]) > 0xFFFF:
            raise Malformed(f"{text!r} is not HOST:PORT")
        return cls(match["v6"] or match["name"], int(match["port"]))

    @classmethod
    def of_origin(cls, url: str) -> Self:
        """Parses an HTTPS URL that has only a host and an optional port."""
        if url.isascii() and (match := _ORIGIN.fullmatch(url.lower())):
            host, port = match["host"].strip("[]"), int(match["port"] or HTTPS_PORT)
            address = ip_address(host)
            # A browser reads a host that ends in a number as an IPv4 address.
            is_name = host == match["host"] and not host.rpartition(".")[2].isdigit() and len(host) <= 253
            if 0 < port <= 0xFFFF and (not address.is_unspecified if address else is_name):
                return cls(str(address or host), port)
        raise Malformed(f"{url!r} is not https://HOST or https://HOST:PORT, in ASCII and without a path")

    @property
    def origin(self) -> str:
        """The HTTPS origin as a browser writes it, without the default port or a final slash."""
        return f"https://{self}".removesuffix(f":{HTTPS_PORT}")

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def ip_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    address = ip_address(host)
    return address.is_loopback if address else host == "localhost"
