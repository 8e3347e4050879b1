import json
import subprocess
import sys

import pytest

from appliance import examples
from tests.support.commands import gec, gec_json
from tests.support.quick_appliances import with_quick_appliances


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("verify audit missing --trust trust.toml", "cannot read missing"),
        ("verify audit audit --trust missing", "cannot read missing"),
        ("verify audit audit --trust acd.json", "not valid TOML"),
        ("verify audit acd.json --trust trust.toml", "as a folder or a zip"),
        ("verify audit audit --trust trust.toml --at yesterday", "RFC 3339"),
        ("verify audit audit", "--trust"),
        ("verify acd trust.toml --trust trust.toml --jurisdiction JP", "JSON"),
        ("verify acd acd.json --trust trust.toml --jurisdiction Japan", "two-letter"),
        ("verify acd http://127.0.0.1 --trust trust.toml --jurisdiction JP", "not an https URL"),
        ("verify kernel no-port --trust trust.toml", "HOST:PORT"),
        ("type check trust.toml", "JSON"),
        ("dev --dir d\udcff", "not printable UTF-8"),
        ("serve --config trust.toml", "unknown field"),
    ],
)
def test_unusable_input_exits_with_2_and_says_why(demo, arguments, words):
    code, report = gec_json(*arguments.split(), cwd=demo.folder)
    assert code == 2
    assert words in report["reason"]


def test_at_sets_the_time_of_verification(demo):
    command = (
        "verify",
        "acd",
        "acd.json",
        "--trust",
        "trust.toml",
        "--jurisdiction",
        "eu",
        "--allow-simulated",
    )
    record = json.loads((demo.folder / "acd.json").read_text())
    assert gec_json(*command, "--at", record["acd_timestamp"], cwd=demo.folder)[0] == 0
    code, report = gec_json(*command, "--at", record["acd_validity_not_after"], cwd=demo.folder)
    assert code == 1
    assert "expired" in report["reason"]


def test_type_check_takes_the_example_and_refuses_a_fault(demo, tmp_path):
    declaration, policy = tmp_path / "type.json", tmp_path / "policy.cedar"
    policy.write_text(examples.BOOKING_POLICY)
    code, report = gec_json("type", "check", demo.folder / "booking-type.json", "--policy", policy)
    assert (code, report["states"]) == (0, 11)

    declaration.write_text(examples.BOOKING_TYPE.replace('"personal_data": false', '"personal_data": true'))
    code, report = gec_json("type", "check", declaration)
    assert code == 1
    assert "personal data" in report["reason"]


def test_a_file_cannot_write_control_characters_to_the_terminal(tmp_path):
    (tmp_path / "type.json").write_text('{"\\u001b[2J\\nThe declaration is valid.": 1}')
    done = gec("type", "check", tmp_path / "type.json")
    assert done.stderr.count("\n") == 1
    assert "\\x1b[2J" in done.stderr


def test_a_verifier_needs_no_package_of_the_appliance(demo):
    def without_extra(*arguments):
        blocked = [
            "pkcs11",
            "tpm2_pytss",
            "starlette",
            "uvicorn",
            "tomli_w",
            "grpc_health",
            "grpc_reflection",
        ]
        program = f"import sys; sys.modules.update(dict.fromkeys({blocked})); import appliance.cli.__main__"
        command = [sys.executable, "-c", program, *arguments]
        return subprocess.run(command, cwd=demo.folder, capture_output=True, text=True)

    options = "--trust", "trust.toml", "--allow-simulated"
    assert without_extra("verify", "audit", "audit", *options).returncode == 0
    assert without_extra("verify", "acd", "acd.json", "--jurisdiction", "JP", *options).returncode == 0
    assert "soos-gec[appliance]" in without_extra("serve", "--config", "gec.toml").stderr


@pytest.mark.parametrize("options", [("--signing", "batch"), ("--unary",)])
def test_the_benchmark_counts_what_its_verified_log_holds(manufactured_tpm, tmp_path, options):
    tpms = [manufactured_tpm(tmp_path / "tpm")]
    code, report = with_quick_appliances(tpms, "bench", "--seconds", "0.5", "--callers", "4", *options)
    assert code == 0, report
    assert report["entries"] > 4 * report["transitions"] > 0
    assert report["transitions_per_cpu_second"] > 0
    assert 0 < report["p50_ms"] <= report["p99_ms"]


def test_the_benchmark_counts_the_tool_calls_that_its_verified_log_holds(manufactured_tpm, tmp_path):
    options = "--workload", "tools", "--prohibitions", "3", "--signing", "batch"
    tpms = [manufactured_tpm(tmp_path / "tpm")]
    code, report = with_quick_appliances(tpms, "bench", "--seconds", "0.5", "--callers", "2", *options)
    assert code == 0, report
    assert report["entries"] > 5 * report["calls"] > 0
    assert 0 < report["direct_p50_ms"] < report["p50_ms"]
    assert report["export_bytes_each"] > report["compressed_export_bytes_each"] > 0


def test_the_kernels_server_loads_without_the_mcp_package():
    program = "import sys; sys.modules['mcp'] = None; import appliance.runtime.server"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
