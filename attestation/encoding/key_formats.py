"""Parses keys in the forms that OpenSSL, OpenSSH and JOSE libraries write."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, cast

import jwt
from asn1crypto import pem, pkcs12
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes, PublicKeyTypes

from attestation.encoding import canonical, keys
from attestation.errors import Malformed

# Matches the start of a public key that is a JWK or a line in OpenSSH's form.
JWK_OR_SSH = re.compile(r'\s*(\{\s*"|(ssh|ecdsa|sk)-\S+\s+AAAA)')
_SSH_LINE = re.compile(r"(?m)^((?:ssh|ecdsa|sk)-\S+)\s+(AAAA\S+)")
_SSH_TYPES = re.compile(r"ssh-ed25519|ssh-rsa|ecdsa-sha2-nistp[0-9]+")
# Advice for a key file of the wrong kind, by a pattern that the file contains.
EMPTY = {r"\A\s*\Z": "it is empty"}
FOR_PUBLIC = EMPTY | {
    "OPENSSH PRIVATE KEY": "it is a private key; give its .pub file",
    "PRIVATE KEY": "it is a private key; extract the public key with `openssl pkey -pubout`",
    "CERTIFICATE": "it is a certificate; extract its key with `openssl x509 -pubkey -noout`",
    "SSH2 PUBLIC KEY": "convert it with `ssh-keygen -i -f FILE`",
    r'(?s)\A[^{].*"kty"': "remove the text around the JWK",
}
FOR_PRIVATE = EMPTY | {
    f"PUBLIC KEY|{_SSH_LINE.pattern.removeprefix('(?m)')}": "it is a public key",
    "CERTIFICATE": "it is a certificate",
    "PuTTY-User-Key-File": "convert it with `puttygen FILE -O private-openssh-new -o NEW`",
    '"kty"': "it is a JWK; export the private key as PKCS#8",
}


def pem_of_der(data: bytes) -> str | None:
    with suppress(ValueError, UnsupportedAlgorithm):
        return keys.public_pem(serialization.load_der_public_key(data))
    try:
        return keys.private_pem(serialization.load_der_private_key(data, None))
    except TypeError:
        return bytes(pem.armor("ENCRYPTED PRIVATE KEY", data)).decode()
    except (ValueError, UnsupportedAlgorithm):
        return None


def is_pkcs12(data: bytes) -> bool:
    with suppress(ValueError, TypeError):
        archive = pkcs12.Pfx.load(data)
        return bool(archive["version"].native == "v3" and archive["auth_safe"]["content_type"].native)
    return False


def parse_any_public(text: str, what: str) -> PublicKeyTypes:
    """Parses a public key in PEM, as a JWK, or in OpenSSH's form."""
    text = _unindented(text)
    try:
        if "-----BEGIN" not in text and text.startswith("{"):
            return _from_jwk(canonical.parse_object(text, what), what)
        if "-----BEGIN" not in text and (lines := _SSH_LINE.findall(text)):
            return _from_ssh(lines, what)
        return serialization.load_pem_public_key(text.encode())
    except (ValueError, TypeError, UnsupportedAlgorithm, jwt.PyJWTError) as error:
        raise Malformed(
            f"{what} is not a public key in PEM, DER, JWK or OpenSSH form{_advice(text, FOR_PUBLIC)}"
        ) from error


def parse_public(text: str, what: str) -> Ed25519PublicKey:
    key = parse_any_public(text, what)
    if not isinstance(key, Ed25519PublicKey):
        raise Malformed(f"{what} is not an Ed25519 key")
    return key


def parse_any_private(text: str, what: str, passphrases: Iterable[bytes]) -> PrivateKeyTypes:
    """Parses a private key in PEM or OpenSSH's form. It reads `passphrases` only if the key is encrypted."""
    text = _unindented(text)
    is_ssh = "BEGIN OPENSSH PRIVATE KEY" in text
    load: Callable[[bytes, bytes | None], Any]
    load = serialization.load_ssh_private_key if is_ssh else serialization.load_pem_private_key
    try:
        # The library raises TypeError if the key needs a passphrase.
        with suppress(TypeError):
            return cast(PrivateKeyTypes, load(text.encode(), None))
        for passphrase in filter(None, passphrases):
            with suppress(ValueError):
                return cast(PrivateKeyTypes, load(text.encode(), passphrase))
    except UnsupportedAlgorithm as error:
        if is_ssh and (cipher := re.search(r"Unsupported cipher: b'([\w@.-]+)'", str(error))):
            raise Malformed(
                f"{what} is encrypted with a cipher that is not supported, {cipher[1]}; "
                "change it with `ssh-keygen -p -Z aes256-ctr -f FILE`"
            ) from error
        raise Malformed(f"{what} uses a cipher or a type of key that is not supported: {error}") from error
    except ValueError as error:
        advice = _advice(text, FOR_PRIVATE)
        raise Malformed(f"{what} is not a private key in PEM, DER or OpenSSH form{advice}") from error
    raise Malformed(f"cannot decrypt {what}: the passphrase is wrong, or the key's cipher is not supported")


def _from_jwk(fields: dict[str, Any], what: str) -> PublicKeyTypes:
    if "keys" in fields and "kty" not in fields:
        members = canonical.convert(fields["keys"], list[dict[str, Any]], what)
        if len(members) != 1:
            raise Malformed(f"{what} is a JWK Set of {len(members)} keys; give only one key")
        [fields] = members
    if "d" in fields or "k" in fields:
        raise Malformed(f"{what} is a private or secret JWK; export only the public key")
    if fields.get("kty") not in ("EC", "RSA"):
        return canonical.convert(fields, keys.Jwk, what).key
    # PyJWT would choose the type of key by `alg`, which is only advisory.
    key: PublicKeyTypes = jwt.PyJWK({name: value for name, value in fields.items() if name != "alg"}).key
    return key


def _from_ssh(lines: list[tuple[str, str]], what: str) -> PublicKeyTypes:
    if len(set(lines)) != 1:
        raise Malformed(f"{what} contains {len(set(lines))} OpenSSH keys; give only one")
    kind, body = lines[0]
    # The library would also extract the key of a certificate, or of a security key that signs only for SSH.
    if not _SSH_TYPES.fullmatch(kind):
        raise Malformed(f"{what} has the OpenSSH type {kind}; give a plain key, such as ssh-ed25519")
    return cast(PublicKeyTypes, serialization.load_ssh_public_key(f"{kind} {body}".encode()))


def _unindented(text: str) -> str:
    return "\n".join(line.strip() for line in text.strip().split("\n")) + "\n"


def _advice(text: str, known: dict[str, str]) -> str:
    return next((f"; {advice}" for marker, advice in known.items() if re.search(marker, text)), "")
