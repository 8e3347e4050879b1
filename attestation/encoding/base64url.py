"""Unpadded base64url that accepts exactly one encoding of each value."""

from binascii import a2b_base64, b2a_base64

from attestation.errors import Malformed

_TO_URL, _FROM_URL = bytes.maketrans(b"+/", b"-_"), bytes.maketrans(b"-_", b"+/")


def encode(data: bytes) -> str:
    return b2a_base64(data).rstrip(b"=\n").translate(_TO_URL).decode()


def decode(text: str, what: str) -> bytes:
    try:
        data = a2b_base64(text.encode().translate(_FROM_URL) + b"==")
    except ValueError as error:
        raise Malformed(f"{what} is not unpadded base64url") from error
    # The library ignores stray characters and spare bits, which would let signed text be altered undetected.
    if encode(data) != text:
        raise Malformed(f"{what} is not unpadded base64url")
    return data
