"""Certificates and revocation lists from a file, in PEM or in DER."""

from asn1crypto import parser, pem

from attestation.encoding import files
from attestation.errors import Malformed


def read_all(path: files.FilePath) -> list[bytes]:
    """The DER of each, as it stands in the file."""
    data, found = files.read_bytes(path), []
    try:
        # A sequence of more than 127 bytes. No text starts so.
        if data[:2] not in (b"\x30\x81", b"\x30\x82", b"\x30\x83"):
            lines = "\n".join(line.strip() for line in files.decode_text(data, path).splitlines())
            return [der for _, _, der in pem.unarmor(lines.encode(), multiple=True)]
        while data:
            size = parser.peek(data)
            found.append(data[:size])
            data = data[size:]
    except (ValueError, Malformed) as error:
        raise Malformed(f"{path} is neither PEM nor DER") from error
    return found


def read_one(path: files.FilePath) -> bytes:
    found = read_all(path)
    if len(found) != 1:
        raise Malformed(f"{path} must hold one certificate or list, and holds {len(found)}")
    return found[0]
