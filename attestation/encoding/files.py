"""Reads the files that users supply, with errors that say how to fix common mistakes."""

import codecs
import getpass
import hashlib
import operator
import os
import re
import sys
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import reduce
from io import BufferedReader
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes, PublicKeyTypes

from attestation.encoding import canonical, hints, key_formats
from attestation.errors import Malformed, checking

T = TypeVar("T")
FilePath = str | PathLike[str]

PASSPHRASE_VARIABLE, PASSPHRASE_FILE_VARIABLE = "GEC_KEY_PASSPHRASE", "GEC_KEY_PASSPHRASE_FILE"
MAX_FILE_BYTES = 4 << 20
MAX_LINES_BYTES = 256 << 20
# Each pattern is searched for in the parser's error message, followed by the file's text.
TOML_ADVICE = {
    r"\A(Unescaped|Invalid hex)": "; put a path with backslashes in single quotes",
    r"= *[\u201c\u201d\u2018\u2019]": "; use straight quotes",
    r"\u00a0=|=\u00a0": "; replace the no-break space with an ordinary space",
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
    """Returns the SHA-256 of a file of any size."""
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
    """Returns the non-blank lines of a file, which may be large, with their line numbers."""
    text = decode_text(read_bytes(path, MAX_LINES_BYTES), path)
    return [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]


def is_folder(path: FilePath) -> bool:
    with suppress(OSError):
        return Path(path).is_dir()
    return False


def decode_text(data: bytes, path: FilePath) -> str:
    """Decodes UTF-8, or UTF-16 with a byte-order mark, and normalises the line endings."""
    try:
        text = data.decode(
            "utf-16" if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"
        )
    except UnicodeError as error:
        raise Malformed(f"{path} is not UTF-8 text; save it as UTF-8") from error
    if "\0" in text:
        raise Malformed(
            f"{path} contains NUL bytes, so it may be UTF-16 without a byte-order mark; save it as UTF-8"
        )
    return normalise_newlines(text)


def normalise_newlines(text: str) -> str:
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def read_token(path: FilePath) -> str:
    """
    Reads a mandate or another signed record from a file.

    It removes any white space that an editor or mail program added, and does not verify the record. Raises
    `Malformed` if the file cannot be read as text.
    """
    return bare_token(read_text(path))


def bare_token(text: str) -> str:
    """Removes all white space from a compact JWS, but only trims JSON, whose inner spaces may be signed."""
    return text.strip() if text.lstrip().startswith("{") else "".join(text.split())


def read_toml(path: FilePath, shape: type[T]) -> T:
    """Reads a TOML file into `shape`. Fields of type `Path` are resolved from the file's folder."""

    def resolve_path(_: type, value: object) -> Path:
        if not isinstance(value, str) or "\0" in value:
            raise TypeError("Expected a path")
        return Path(path).absolute().parent / value

    text = read_text(path)
    try:
        fields = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        advice = next(
            (each for pattern, each in TOML_ADVICE.items() if re.search(pattern, f"{error}\n{text}")), ""
        )
        raise Malformed(f"{path} is not valid TOML: {error}{advice}") from error

    def read() -> T:
        return canonical.convert(fields, shape, str(path), resolve_path)

    try:
        return read()
    except Malformed as error:
        raise Malformed(_with_key(str(error), fields, read) + hints.line_of(str(error), text)) from error


def _with_key(message: str, fields: dict[str, Any], read: Callable[[], object]) -> str:
    """
    Replaces msgspec's `[...]` in an error message with the table key at fault.

    It finds the key by retrying with one key at a time.
    """
    if (found := re.search(r" at `\$((?:\.\w+)+)\[\.\.\.\]", message)) is None:
        return message
    table = reduce(operator.getitem, found[1].split(".")[1:], fields)
    for name, value in list(table.items()):
        table.clear()
        table[name] = value
        try:
            read()
        except Malformed as error:
            if str(error) == message:
                return f"{message[: found.end(1)]}.{name}{message[found.end() :]}"
    return message


def read_public_key(path: FilePath) -> Ed25519PublicKey:
    """
    Reads an Ed25519 public key from a file: PEM, DER, a JWK, or an `ssh-ed25519` line.

    Raises `Malformed` if the file cannot be read or does not contain such a key.
    """
    return key_formats.parse_public(read_key_text(path), str(path))


def read_any_public_key(path: FilePath) -> PublicKeyTypes:
    return key_formats.parse_any_public(read_key_text(path), str(path))


def read_private_key(
    path: FilePath, passphrase: str | bytes | None = None, *, prompt: bool = True
) -> Ed25519PrivateKey:
    """
    Reads an Ed25519 private key from a file in PKCS#8 (PEM or DER) or OpenSSH form, which may be encrypted.

    If the key is encrypted and `passphrase` is None, the passphrase comes from the file that
    `GEC_KEY_PASSPHRASE_FILE` names, from `GEC_KEY_PASSPHRASE`, or from a prompt if the program runs in a
    terminal. Set `prompt` to False to prevent the prompt.

    Raises `Malformed` if the file cannot be read or decrypted, or does not contain such a key.
    """
    key = read_any_private_key(path, passphrase, prompt=prompt)
    if not isinstance(key, Ed25519PrivateKey):
        raise Malformed(f"{path} is not an Ed25519 key")
    return key


def read_any_private_key(
    path: FilePath, passphrase: str | bytes | None = None, *, prompt: bool = True
) -> PrivateKeyTypes:
    given = _passphrases(path, prompt) if passphrase is None else [passphrase]
    encoded = (each.encode(errors="surrogateescape") if isinstance(each, str) else each for each in given)
    return key_formats.parse_any_private(read_key_text(path), str(path), encoded)


def read_key_text(path: FilePath) -> str:
    """Returns the contents of a key file as text, converting DER to PEM."""
    data = read_bytes(path)
    if data.startswith(b"\x30") and key_formats.is_pkcs12(data):
        raise Malformed(
            f"{path} is a PKCS#12 file; extract its private key with "
            "`openssl pkcs12 -in FILE -nocerts -out NEW`"
        )
    return (data.startswith(b"\x30") and key_formats.pem_of_der(data)) or decode_text(data, path)


def _passphrases(key: FilePath, prompt: bool) -> Iterator[str]:
    """Yields the passphrases to try. None comes from the command line, which other users can read."""
    file, value = os.environ.get(PASSPHRASE_FILE_VARIABLE), os.environ.get(PASSPHRASE_VARIABLE)
    if file:
        # A command may need two keys, so the file may have a line for each.
        with checking(PASSPHRASE_FILE_VARIABLE, Malformed):
            lines = read_text(file).split("\n")
        yield from lines
    if value:
        yield value
    if prompt and any(each and each.isatty() for each in (sys.stdin, sys.stderr)):
        with suppress(EOFError):
            yield getpass.getpass(f"Passphrase for {key}: ")
    elif not (file or value):
        raise Malformed(
            f"{key} is encrypted; put its passphrase in {PASSPHRASE_VARIABLE}, or in a file that "
            f"{PASSPHRASE_FILE_VARIABLE} names"
        )
