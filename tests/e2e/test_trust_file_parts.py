"""Tests that a fault in a file which the trust file refers to is reported with that file's name."""

import json
import tomllib
from pathlib import Path

import pytest

from appliance.dev.provisioning import write_toml
from attestation.appraisal.trust import load_trust
from attestation.errors import Malformed

RELEASED = tomllib.loads((Path(__file__).parents[1] / "released/3-sign-ins/trust.toml").read_text())
[PROVIDER] = RELEASED["identity_providers"]
[KEY] = json.loads(PROVIDER["keys"][0])["keys"]
KEY_SET = {"identity_providers": [PROVIDER | {"keys": ["part.txt"]}]}


def load(folder, tables, text):
    (folder / "part.txt").write_text(text)
    write_toml(folder / "trust.toml", RELEASED | tables)
    return load_trust(folder / "trust.toml")


def key_set(*keys):
    return json.dumps({"keys": [KEY, *keys]})


@pytest.mark.parametrize(
    ("tables", "text", "words"),
    [
        (KEY_SET, key_set()[:-1], "part.txt is not acceptable JSON"),
        (KEY_SET, key_set({"kty": "RSA", "kid": "old", "n": "AQAB"}), "'old' in .*part.txt lacks .* `e`"),
        (KEY_SET, key_set(KEY | {"x": KEY["y"]}), "part.txt is not a valid EC public key"),
        ({"operators": [{"key": "part.txt"}]}, "damaged", "part.txt: "),
        ({"transparency_services": [{"key": "part.txt"}]}, "damaged", "part.txt: "),
        ({"kernels": [{"certificate": "part.txt"}]}, "damaged", "part.txt: "),
        ({"revocations": [{"revocation": "part.txt"}]}, "damaged", "part.txt: "),
    ],
)
def test_a_damaged_file_is_named(tmp_path, tables, text, words):
    with pytest.raises(Malformed, match=words):
        load(tmp_path, tables, text)


def test_keys_of_other_kinds_are_no_fault(tmp_path):
    others = {"kty": "RSA", "use": "enc"}, {"kty": "AKP"}, {"kty": "OKP", "crv": "Ed448", "x": "AQAB"}
    [provider] = load(tmp_path, KEY_SET, key_set(*others)).identity_providers
    assert provider.keys[0].kid == KEY["kid"]
