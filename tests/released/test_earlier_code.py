"""Runs the real code of the first and the last release, taken from git, before and beside this release."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from contextlib import contextmanager
from pathlib import Path

import pytest

from appliance.client import mandate_id
from appliance.client.export import end_of
from appliance.custody.code import reference_value
from appliance.dev import provisioning
from appliance.dev.appliance import starting, wait_until_ready
from appliance.dev.layout import DevFolder
from appliance.gateway.settings import GatewaySettings
from appliance.identity.releases import ReleaseSettings
from appliance.ledger import log as log_module
from attestation.records.identity.release import version_order
from attestation.verify import load_trust, verify_aps, verify_audit
from tests.support import forks
from tests.support.commands import gec_json, spawned
from tests.support.deployer import succeeded
from tests.support.faults import patched
from tests.support.outcomes import denied
from tests.support.released import LAST_RELEASE
from tests.support.rig import CHECK, REQUEST, Cast, Rig, grant
from tests.support.snapshots import contents, topics

FIRST_RELEASE, HERE = "a24951d", Path(__file__).parent
INTERVAL = 32
# This runs `gec` with a snapshot every few entries, and without the processes of the example upstreams.
WITH_EARLY_SNAPSHOTS = f"""
import os
from appliance import cli
from appliance.dev import provisioning
from appliance.gateway.settings import GatewaySettings
from appliance.ledger.snapshots import snapshot
assert snapshot.__file__.startswith(os.environ["PYTHONPATH"])
snapshot.INTERVAL, provisioning._gateway = {INTERVAL}, lambda _: GatewaySettings()
cli.main()
"""


def code_of(release, tmp_path, paths=("appliance", "attestation", "hsm_profiles")):
    """Returns a folder with a release's packages, or with other paths of it."""
    archive = subprocess.run(["git", "archive", release, *paths], cwd=HERE.parents[1], capture_output=True)
    if archive.returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"this checkout lacks the commit {release}")
    (code := tmp_path / "code").mkdir()
    subprocess.run(["tar", "-x", "-C", code], input=archive.stdout, check=True)
    return code


@pytest.fixture
def earlier(tmp_path):
    return code_of(FIRST_RELEASE, tmp_path)


def python_of(code):
    return "env", f"PYTHONPATH={code}", sys.executable, "-P"


def run_client(code, folder, package):
    command = [*python_of(code), HERE / f"client_of_{FIRST_RELEASE}.py", folder.path, package]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert Path(found["code"]).is_relative_to(code)
    for name in "records", "receipts":
        package.with_suffix(f".{name}").write_text("".join(f"{each}\n" for each in found[name]))
    return found


def test_its_state_its_export_and_its_client_work_with_this_release(earlier, tmp_path):
    folder, before, after = DevFolder(tmp_path / "dev"), tmp_path / "before", tmp_path / "after"
    with starting(folder, gec=(*python_of(earlier), "-m", "appliance.cli")) as process:
        ready = wait_until_ready(folder, process)
        first = run_client(earlier, folder, before)
        # That kernel cannot compare its log with a package, and sends all of it.
        with Cast(folder, ready.grpc).auditor as auditor:
            assert auditor.export_audit(tmp_path / "again", after=before) > end_of(before).size
    old_trust = load_trust(shutil.copy(folder.trust, tmp_path))
    [measured] = old_trust.reference_values
    assert measured.pcrs[14] != reference_value()
    old = verify_audit(before, old_trust, allow_simulated=True)

    with spawned(folder):
        second = run_client(earlier, folder, after)
    assert second["kernel_id"] == first["kernel_id"] == old.kernel_id
    assert (second["attachment"], second["state"]) == ("A specimen", "AWAITING_CONFIRMATION")
    assert second["provider"] == "admitted"

    trust, kept = load_trust(folder.trust), [each.with_suffix(".records") for each in (before, after)]
    whole = verify_audit(after, trust, allow_simulated=True, earlier=[before, *kept])
    assert (after / "events.jsonl").read_bytes().startswith((before / "events.jsonl").read_bytes())
    assert whole.manifests > old.manifests
    assert whole.decisions_replayed > old.decisions_replayed > 0
    for package, found in (before, first), (after, second):
        receipts = verify_aps(package.with_suffix(".receipts"), trust, allow_simulated=True).receipts
        assert receipts == len(found["receipts"]) > 0


def test_its_client_attests_a_kernel_that_presents_a_signed_release(earlier, own_rig, tmp_path):
    rig, values, signature = own_rig, tmp_path / "values.json", tmp_path / "values.jws"
    succeeded(gec_json("measure", "--out", values))
    signing = "--root-key", rig.folder.keys / "operator.pem", "--out", signature
    succeeded(gec_json("image", "sign", values, *signing))
    rig.restart(releases=(ReleaseSettings(values, (signature,)),))
    assert rig.kernel.backend.attester.machine.release
    verify = "verify", "kernel", rig.grpc, "--trust", rig.folder.trust, "--allow-simulated", "--json"
    done = subprocess.run([*python_of(earlier), "-m", "appliance.cli", *verify], capture_output=True)
    assert json.loads(done.stdout).get("kernel_id") == rig.kernel_id, done.stdout


@contextmanager
def upgraded(folder, loop):
    """Starts this release on a development folder. Yields it, with the entries that its start has applied."""
    apply, applied = log_module.apply, []

    def noting(state, entry):
        applied.append(entry.header.log_index)
        apply(state, entry)

    with (
        patched(provisioning, "transparency_process", forks.transparency_process),
        patched(provisioning, "_gateway", lambda _: GatewaySettings()),
        provisioning.provisioned(folder, None) as config,
    ):
        rig = Rig(folder, config, loop)
        try:
            with patched(log_module, "apply", noting):
                rig.start()
            yield rig, applied
        finally:
            rig.stop()


def test_the_first_start_after_an_upgrade_resumes_from_the_last_releases_snapshot(dev_folder, loop, tmp_path):
    folder, python = dev_folder(tmp_path / "dev"), python_of(code_of(LAST_RELEASE, tmp_path))
    with starting(folder, "--custody=tpm", gec=(*python, "-c", WITH_EARLY_SNAPSHOTS)) as process:
        old = Cast(folder, wait_until_ready(folder, process).grpc)
        (_, kept, session), (_, revoked, _) = old.engage(), old.engage()
        child = old.agent.mandates.delegate(revoked, grant())
        session.transition(CHECK)
        old.principal.revoke_mandate(mandate_id(revoked), "Stolen")
        before_snapshot = old.auditor.export_audit(tmp_path / "before")
        for _ in range(INTERVAL):
            old.booking()
        old.hang_up()

    with upgraded(folder, loop) as (rig, applied):
        log = rig.log
        assert before_snapshot <= log.resumed_at
        assert applied == list(range(log.resumed_at, log.durable_size))
        (replayed := log.empty_copy()).follow()
        assert (contents(log), topics(log, replayed)) == (contents(replayed), topics(replayed, replayed))

        assert rig.agent.open_session(kept).transition(REQUEST).new_state == "AWAITING_CONFIRMATION"
        for client, mandate in (rig.agent, revoked), (rig.sub_agent, child):
            with denied("MANDATE_REVOKED"):
                client.open_session(mandate)
        assert rig.audit(tmp_path / "after", earlier=[tmp_path / "before"]).decisions_replayed == 2


def test_a_minimum_version_can_tell_this_release_from_the_last(tmp_path):
    last, own = (
        version_order(tomllib.loads((each / "pyproject.toml").read_text())["project"]["version"])
        for each in (code_of(LAST_RELEASE, tmp_path, ["pyproject.toml"]), HERE.parents[1])
    )
    assert last < own, "raise the version in pyproject.toml"
