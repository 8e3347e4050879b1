"""The one reader of files that people write."""

import codecs
import hashlib
import operator
import re
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import reduce
from io import BufferedReader
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.types import PublicKeyTypes

from attestation.encoding import canonical, hints, keys
from attestation.errors import Malformed

T = TypeVar("T")
FilePath = str | PathLike[str]

MAX_FILE_BYTES = 4 << 20
MAX_LINES_BYTES = 256 << 20
# By what the error, or the text after it, has.
TOML_ADVICE = {
    r"\A(Unescaped|Invalid hex)": "; put a path with backslashes in single quotes",
    r"= *[\u201c\u201d\u2018\u2019]": "; use straight quotes",
    r"\u00a0=|=\u00a0": "; it has a no-break space, where a plain one belongs",
    r"\AInvalid statement.*\n```": "; leave out the lines with ```",
    r"\AInvalid value": "; text goes in quotes, and true and false are in lower case",
}


@contextmanager
def reading(path: FilePath) -> Iterator[BufferedReader]:
    try:
        with Path(path).open("rb") as file:
            yield file
    except (OSError, ValueError) as error:
        raise Malformed(f"cannot read {path}: {getattr(error, 'strerror', error)}") from error


def digest_of(path: FilePath) -> bytes:
    """The SHA-256 of a file of any size."""
    with reading(path) as file:
        return hashlib.file_digest(file, "sha256").digest()


def read_bytes(path: FilePath, limit: int = MAX_FILE_BYTES) -> bytes:
    with reading(path) as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise Malformed(f"{path} is larger than {limit >> 20} MiB")
    return data


def read_text(path: FilePath) -> str:
    return decode_text(read_bytes(path), path)


def read_lines(path: FilePath) -> list[tuple[int, str]]:
    """Those that are not blank, with their numbers. The file may be large."""
    text = decode_text(read_bytes(path, MAX_LINES_BYTES), path)
    return [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]


def is_folder(path: FilePath) -> bool:
    with suppress(OSError):
        return Path(path).is_dir()
    return False


def decode_text(data: bytes, path: FilePath) -> str:
    """UTF-8, or UTF-16 behind a byte-order mark, with any line ends."""
    try:
        text = data.decode(
            "utf-16" if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"
        )
    except UnicodeError as error:
        raise Malformed(f"{path} is not UTF-8 text; save it as UTF-8") from error
    if "\0" in text:
        raise Malformed(f"{path} holds NUL bytes, as UTF-16 without a byte-order mark does; save it as UTF-8")
    return plain_lines(text)


def plain_lines(text: str) -> str:
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def read_token(path: FilePath) -> str:
    """A mandate or another signed record, without the white space that an editor or a mail program adds."""
    return bare_token(read_text(path))


def bare_token(text: str) -> str:
    """A compact JWS has no white space of its own. JSON may, inside what is signed."""
    return text.strip() if text.lstrip().startswith("{") else "".join(text.split())


def read_toml(path: FilePath, shape: type[T]) -> T:
    """A field of type Path is taken from the file's own folder."""

    def beside(_: type, value: object) -> Path:
        if not isinstance(value, str) or "\0" in value:
            raise TypeError("Expected a path")
        return Path(path).absolute().parent / value

    text = read_text(path)
    try:
        fields = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        advice = next((each for sign, each in TOML_ADVICE.items() if re.search(sign, f"{error}\n{text}")), "")
        raise Malformed(f"{path} is not valid TOML: {error}{advice}") from error

    def read() -> T:
        return canonical.convert(fields, shape, str(path), beside)

    try:
        return read()
    except Malformed as error:
        raise Malformed(_with_key(str(error), fields, read) + hints.line_of(str(error), text)) from error


def _with_key(fault: str, fields: dict[str, Any], read: Callable[[], object]) -> str:
    """msgspec writes `[...]` for a table's own keys, so this looks for the one that fails alone."""
    if (found := re.search(r" at `\$((?:\.\w+)+)\[\.\.\.\]", fault)) is None:
        return fault
    table = reduce(operator.getitem, found[1].split(".")[1:], fields)
    for name, value in list(table.items()):
        table.clear()
        table[name] = value
        try:
            read()
        except Malformed as error:
            if str(error) == fault:
                return f"{fault[: found.end(1)]}.{name}{fault[found.end() :]}"
    return fault


def read_public_key(path: FilePath) -> Ed25519PublicKey:
    return keys.parse_public(read_pem(path), str(path))


def read_any_public_key(path: FilePath) -> PublicKeyTypes:
    return keys.parse_any_public(read_pem(path), str(path))


def read_private_key(path: FilePath) -> Ed25519PrivateKey:
    """An Ed25519 private key from an unencrypted PEM or DER file."""
    return keys.parse_private(read_pem(path), str(path))


def read_pem(path: FilePath) -> str:
    """A key's file, as PEM."""
    data = read_bytes(path)
    return (data.startswith(b"\x30") and keys.pem_of_der(data)) or decode_text(data, path)
