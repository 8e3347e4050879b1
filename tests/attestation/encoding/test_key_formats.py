"""Tests key files that OpenSSL, OpenSSH and jwcrypto wrote."""

import json
import os
import pty
import subprocess
import sys
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives import serialization
from jwcrypto.jwk import JWK

from appliance.client import read_private_key, read_public_key
from appliance.custody.approvals import parse_approval_key, read_approval_private_key
from attestation.encoding import der, files
from attestation.errors import Malformed
from attestation.verify import load_trust

SECRET = "corréct horse "
SCRIPT = """
openssl genpkey -algorithm ed25519 -out plain.pem
openssl pkey -in plain.pem -pubout -out public.pem
openssl pkey -in plain.pem -aes256 -passout env:SECRET -out aes.pem
openssl pkcs8 -topk8 -in plain.pem -passout env:SECRET -outform DER -out aes.der
openssl pkcs8 -topk8 -in plain.pem -passout env:SECRET -scrypt -scrypt_N 16 -out scrypt.pem
openssl ecparam -name prime256v1 -genkey -out p256.pem
openssl ec -in p256.pem -aes128 -passout env:SECRET -out p256-aes.pem
ssh-keygen -q -t ed25519 -N '' -C 'a comment' -f ssh
ssh-keygen -q -t ed25519 -N "$SECRET" -a 1 -f ssh-aes
ssh-keygen -q -t ed25519 -N "$SECRET" -a 1 -Z chacha20-poly1305@openssh.com -f ssh-chacha
ssh-keygen -q -t ed25519 -N "$SECRET" -a 1 -Z aes128-ctr -f ssh-aes128
cp ssh-aes128 ssh-changed
ssh-keygen -q -p -Z aes256-ctr -f ssh-changed -P "$SECRET" -N "$SECRET" -a 1
openssl pkcs12 -export -nocerts -inkey plain.pem -passout env:SECRET -out key.p12
openssl pkcs12 -in key.p12 -nocerts -out extracted.pem -passin env:SECRET -passout env:SECRET
ssh-keygen -q -t ecdsa -N "$SECRET" -a 1 -f ssh-p256
ssh-keygen -q -s ssh -I name ssh-aes.pub
ssh-keygen -e -f ssh.pub > rfc4716.pub
cat ssh.pub ssh-aes.pub > two.pub
: > empty
printf '// A key\\n{"kty": "OKP"}' > comment.jwk
"""


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    environment = os.environ | {"SECRET": SECRET}
    subprocess.run(["sh", "-ec", SCRIPT], cwd=folder, env=environment, check=True, capture_output=True)
    key = JWK.from_pem((folder / "plain.pem").read_bytes())
    public = key.export_public(as_dict=True) | {"alg": "Ed25519", "use": "sig"}
    for name, fields in {
        "public.jwk": public,
        "one.jwks": {"keys": [public]},
        "two.jwks": {"keys": [public, public]},
        "private.jwk": key.export_private(as_dict=True),
        "x25519.jwk": public | {"crv": "X25519"},
        "p256.jwk": JWK.from_pem((folder / "p256.pem").read_bytes()).export_public(as_dict=True),
        "broken.jwk": {"kty": "EC", "crv": "P-256", "x": 1, "y": None},
    }.items():
        (folder / name).write_text(json.dumps(fields, indent=2))
    return folder


@pytest.fixture(autouse=True)
def no_passphrase_and_no_terminal(monkeypatch):
    monkeypatch.delenv(files.PASSPHRASE_VARIABLE, raising=False)
    monkeypatch.delenv(files.PASSPHRASE_FILE_VARIABLE, raising=False)
    monkeypatch.setattr(files, "sys", SimpleNamespace(stdin=None, stderr=None))


@pytest.mark.parametrize(
    ("private", "public"),
    [
        ("aes.pem", "public.pem"),
        ("aes.der", "public.jwk"),
        ("scrypt.pem", "one.jwks"),
        ("ssh-aes", "ssh-aes.pub"),
        ("ssh-changed", "ssh-aes128.pub"),
        ("extracted.pem", "public.pem"),
    ],
)
def test_an_encrypted_key_opens_only_with_its_passphrase(made, private, public):
    assert read_private_key(made / private, SECRET).public_key() == read_public_key(made / public)
    for passphrase, words in (None, "is encrypted.*GEC_KEY_PASSPHRASE"), ("no", "is wrong"), ("", "is wrong"):
        with pytest.raises(Malformed, match=words):
            read_private_key(made / private, passphrase)


def test_an_unencrypted_key_ignores_the_passphrase(made, monkeypatch):
    monkeypatch.setenv(files.PASSPHRASE_FILE_VARIABLE, "missing")
    assert read_private_key(made / "ssh").public_key() == read_public_key(made / "ssh.pub")
    assert read_private_key(made / "plain.pem", SECRET).public_key() == read_public_key(made / "public.pem")


def test_the_passphrase_may_be_in_a_variable_or_on_any_line_of_a_file(made, monkeypatch, tmp_path):
    expected, path = read_public_key(made / "public.pem"), tmp_path / "passphrases"
    monkeypatch.setenv(files.PASSPHRASE_VARIABLE, SECRET)
    assert read_private_key(made / "aes.pem").public_key() == expected
    monkeypatch.setenv(files.PASSPHRASE_VARIABLE, "another")
    monkeypatch.setenv(files.PASSPHRASE_FILE_VARIABLE, str(path))
    with pytest.raises(Malformed, match="GEC_KEY_PASSPHRASE_FILE: cannot read"):
        read_private_key(made / "aes.pem")
    path.write_text(f"\ufefffor another key\r\n{SECRET}\r\n")
    assert read_private_key(made / "aes.pem").public_key() == expected


def test_a_command_asks_for_the_passphrase_in_a_terminal_and_does_not_echo_it(made, tmp_path):
    terminal, own = pty.openpty()
    arguments = "--key", made / "ssh-aes", "--name", "a", "--owner", "b", "--out", tmp_path / "passport"
    command = [sys.executable, "-m", "appliance.cli", "aps", "passport", *arguments]
    with subprocess.Popen(command, stdin=own, stdout=own, stderr=own, start_new_session=True) as process:
        os.close(own)
        assert os.read(terminal, 4096).startswith(b"Passphrase for")
        os.write(terminal, f"{SECRET}\n".encode())
    shown = os.read(terminal, 4096)
    os.close(terminal)
    assert (process.returncode, b"horse" in shown, (tmp_path / "passport").exists()) == (0, False, True)


def test_the_prompt_can_be_turned_off(made, monkeypatch):
    files.sys.stdin = SimpleNamespace(isatty=lambda: True)
    monkeypatch.setattr(files.getpass, "getpass", lambda _: SECRET)
    assert read_private_key(made / "aes.pem")
    with pytest.raises(Malformed, match="is encrypted"):
        read_private_key(made / "aes.pem", prompt=False)


@pytest.mark.parametrize(("private", "public"), [("p256-aes.pem", "p256.jwk"), ("ssh-p256", "ssh-p256.pub")])
def test_an_approval_key_has_the_same_forms(made, monkeypatch, private, public):
    monkeypatch.setenv(files.PASSPHRASE_VARIABLE, SECRET)
    expected = parse_approval_key(files.read_key_text(made / public), public)
    assert read_approval_private_key(made / private).public_key() == expected


@pytest.mark.parametrize(
    ("read", "name", "words"),
    [
        (read_public_key, "ssh", r"give its \.pub file"),
        (read_public_key, "aes.der", "it is a private key"),
        (read_public_key, "private.jwk", "private or secret JWK"),
        (read_public_key, "two.jwks", "JWK Set of 2 keys"),
        (read_public_key, "two.pub", "2 OpenSSH keys"),
        (read_public_key, "ssh-aes-cert.pub", "give a plain key"),
        (read_public_key, "rfc4716.pub", "ssh-keygen -i"),
        (read_public_key, "x25519.jwk", "Ed25519"),
        (read_public_key, "broken.jwk", "is not a public key"),
        (read_public_key, "ssh-p256.pub", "is not an Ed25519 key"),
        (read_public_key, "comment.jwk", "remove the text around the JWK"),
        (read_public_key, "empty", "it is empty"),
        (read_private_key, "empty", "it is empty"),
        (der.read_all, "empty", "it is empty"),
        (read_private_key, "p256.pem", "is not an Ed25519 key"),
        (read_private_key, "ssh.pub", "it is a public key"),
        (read_private_key, "private.jwk", "export the private key as PKCS#8"),
        (read_private_key, "ssh-chacha", "not supported.*chacha20"),
        (read_private_key, "ssh-aes128", "not supported, aes128-ctr; change it with `ssh-keygen -p"),
        (read_private_key, "key.p12", "is a PKCS#12 file; extract"),
        (read_public_key, "key.p12", "is a PKCS#12 file; extract"),
    ],
)
def test_a_key_of_the_wrong_kind_is_refused_with_the_cause(made, read, name, words):
    with pytest.raises(Malformed, match=words):
        read(made / name)


def test_a_trust_file_takes_each_form_inline_and_as_a_file(made):
    names = "public.jwk", "ssh.pub", "public.pem"
    values = [*names, *(f"  {(made / name).read_text()}" for name in names)]
    tables = "".join(f"[[operators]]\nkey = '''{value}'''\n" for value in values)
    (path := made / "trust.toml").write_text(f"version = 1\n{tables}")
    own = serialization.load_pem_public_key((made / "public.pem").read_bytes())
    assert load_trust(path).operators == [own, read_private_key(made / "ssh").public_key(), own] * 2
