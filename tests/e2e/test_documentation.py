"""The manual's examples run, and its tables are whole."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from appliance.dev.appliance import spawned
from appliance.dev.layout import DevFolder
from appliance.runtime.config import load_config
from attestation.records.acd import AcdRecord
from attestation.records.certificate import Certificate
from attestation.records.events import EVENT_TYPES
from attestation.records.intent import Intent
from attestation.records.mandate import Mandate
from attestation.records.manifest import Manifest
from attestation.rules.deny_codes import DenyCode
from tests.support.commands import gec
from tests.support.rig import https_client

DOCS = Path(__file__).parents[2] / "docs"


def first_example(page, language):
    return re.search(f"^```{language}\n(.*?)^```", (DOCS / page).read_text(), re.S | re.M)[1]


def test_the_first_transition_runs_against_gec_dev(tmp_path):
    with spawned(DevFolder(tmp_path / "build/dev")) as (_, ready):
        program = [sys.executable, "-c", first_example("api.md", "python")]
        done = subprocess.run(program, cwd=tmp_path, capture_output=True, text=True)
        assert done.stdout.split() == ["FEASIBILITY_CHECK", "MANDATE_SCOPE"], done.stderr
        with https_client(ready.https, ready.tls_ca) as http:
            assert http.get("/v1/manifest").json()["hardware_backed"] is False
        options = "--trust", ready.trust, "--jurisdiction", "JP", "--allow-simulated"
        assert gec("verify", "acd", ready.https, *options).returncode == 0


def test_the_configuration_example_loads_with_its_comments_too(tmp_path):
    text, path = first_example("operating.md", "toml"), tmp_path / "gec.toml"
    path.write_text(text)
    plain = load_config(path)
    path.write_text(re.sub("^# ", "", text, flags=re.M))
    full = load_config(path)
    assert (plain.hsm, plain.tpm, plain.mandates, plain.listen.grpc) == (
        full.hsm,
        full.tpm,
        full.mandates,
        full.listen.grpc,
    )


def test_every_deny_code_and_every_field_of_an_event_is_documented():
    api, formats = ((DOCS / page).read_text() for page in ("api.md", "formats.md"))
    assert [code for code in DenyCode if f"`{code}`" not in api] == []
    for name, kind in EVENT_TYPES.items():
        [row] = [line for line in formats.splitlines() if re.match(rf"\| [^|]*`{name}`", line)]
        assert [field for field in kind.__struct_fields__ if f"`{field}`" not in row] == []


@pytest.mark.parametrize("record", [Mandate, Intent, Manifest, Certificate, AcdRecord])
def test_every_field_of_a_signed_record_is_documented(record):
    formats = (DOCS / "formats.md").read_text()
    assert [field for field in record.__struct_fields__ if f"`{field}`" not in formats] == []
