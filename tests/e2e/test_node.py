"""The documented protocol is enough for a client in another language."""

import subprocess

from tests.support.browser import installed
from tests.support.manual import DOCS
from tests.support.rig import CHECK


def test_the_node_example_makes_a_transition_and_trusts_only_the_operators_kernel(rig, tmp_path):
    target, keys = rig.booking(), rig.folder.keys
    rig.principal.bind_mandate(mandate := rig.mandate(target))
    (tmp_path / "mandate.jwt").write_text(f"{mandate}\n")

    def run(operator):
        files = keys / f"{operator}.pub.pem", keys / "agent.pem", tmp_path / "mandate.jwt"
        command = [installed("node"), DOCS.parent / "examples/node/transition.js", rig.grpc, *files, CHECK]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
        return done.returncode, (done.stdout + done.stderr).strip()

    with rig.unchanged():
        assert run("auditor") == (1, "signature verification failed")
    assert run("operator") == (0, "FEASIBILITY_CHECK")
    assert rig.current(target).current_state == "FEASIBILITY_CHECK"
    code, said = run("operator")
    assert (code, said.split(":")[0]) == (1, "INVALID_TRANSITION")
