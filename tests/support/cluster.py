"""Runs a primary and its standby kernels, each in its own process with its own TPM.

They share a token, a database and a witness.
"""

import json
import shutil
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

from msgspec.structs import replace

from appliance.client import Client
from appliance.dev.layout import PUBLISHERS
from appliance.dev.seeding import seed
from appliance.dev.simulators import TPM_ROOT, simulated_tpm
from appliance.runtime.state_folder import StateFolder
from attestation.errors import Unavailable
from tests.support.authority import NAME
from tests.support.commands import gec_json, serving
from tests.support.outside import Witness, own_service
from tests.support.ports import free_port
from tests.support.postgres import configure
from tests.support.rig import Cast
from tests.support.tee import edit_trust
from tests.support.waiting import wait_for


class Cluster(Cast):
    def __init__(self, folder, config, stack):
        super().__init__(folder)
        self.config, self._stack = config, stack
        self.primary = SimpleNamespace(file=folder.config, state=folder.state)
        self.witness = Witness(folder.path)
        self.witnessing = stack.enter_context(ExitStack())

    def certify(self, command, *arguments, key="operator"):
        keys = self.folder.keys
        options = "--trust", self.folder.trust, "--root-key", keys / f"{key}.pem", "--allow-simulated"
        publishers = (f"--publisher={keys / each}.pub.pem" for each in PUBLISHERS)
        return gec_json(command, *arguments, *options, *publishers)

    def enrol_shadow(self, name, tpm_template):
        path = self.folder.path / name
        tpm = self._stack.enter_context(simulated_tpm(shutil.copytree(tpm_template, path / "tpm")))
        root = {"certificate": (path / "tpm" / TPM_ROOT).read_text(), "simulated": True}
        edit_trust(self.folder, lambda anchors: anchors["tpm_roots"].append(root))
        shadow = SimpleNamespace(file=path / "gec.toml", state=StateFolder(path / "state"))
        if store := self.config.key_store:
            own = {"key_store": replace(store, folder=path / "keys", approvals=store.approvals_folder)}
        else:
            own = {"hsm": replace(self.config.hsm, key_label=f"{self.config.hsm.key_label}-{name}")}
        approving = [f"--approval-key={self.folder.keys}/pin-approval.pem"] if store else []
        configure(self.folder.config, shadow.file, state_dir=shadow.state.path, tpm=tpm, **own)
        code, report = self.certify(
            "enroll", "--config", shadow.file, "--shadow-of", self.folder.state.certificate, *approving
        )
        assert code == 0, report
        self.list_kernel(shadow)
        return shadow

    def list_kernel(self, node):
        listed = {"certificate": node.state.read_certificate()}
        edit_trust(self.folder, lambda anchors: anchors["kernels"].append(listed))

    def start(self, node):
        node.process, report = self._stack.enter_context(serving(node.file))
        node.grpc, node.kernel_id = report["grpc"], node.state.own_certificate().kernel_key.fingerprint
        return report

    def promote(self, shadow, **options):
        code, report = self.certify("promote", shadow.grpc, "--out", self.folder.path / "promoted", **options)
        if code == 0:
            serving = json.loads(shadow.process.stdout.readline())
            assert serving["grpc"] == shadow.grpc
            shadow.https = serving["https"]
        return code, report

    def refusal_of(self, node):
        try:
            Client(node.grpc, self.trust, self.key("agent"), allow_simulated=True).close()
        except Unavailable as error:
            return str(error)
        return ""

    def await_verified(self, shadow, size):
        wait_for(lambda: f"shadow, and has verified {size} entries" in self.refusal_of(shadow))


@contextmanager
def cluster_of(provision, postgres, tpm_templates, *, monitored=False, **settings):
    with provision() as (folder, config), ExitStack() as stack:
        cluster = Cluster(folder, postgres.adopt(folder, config), stack)
        configure(folder.config, cluster=True, witnesses=[cluster.witness.settings], **settings)
        cluster.shadows = [cluster.enrol_shadow(f"shadow-{n}", each) for n, each in enumerate(tpm_templates)]
        nodes = [cluster.primary, *cluster.shadows]
        shutil.copytree(folder.transparency, folder.path / "service")
        issuers = (f"--issuer={each.state.public_key}" for each in nodes)
        service = stack.enter_context(own_service(folder.path / "service", *issuers))
        for node in nodes:
            listen = {
                "grpc": f"127.0.0.1:{free_port()}",
                "https": f"127.0.0.1:{free_port()}",
                "public_url": f"https://{NAME}",
            }
            configure(node.file, transparency=service, listen=listen)
            if monitored:
                node.monitor = f"127.0.0.1:{free_port()}"
                configure(node.file, telemetry={"listen": node.monitor})
            node.addresses = {"grpc": listen["grpc"], "https": f"https://{listen['https']}"}
            cluster.witness.introduce(SimpleNamespace(folder=node))
        cluster.witnessing.enter_context(cluster.witness.serving())
        assert ["shadow" in cluster.start(each) for each in nodes] == [
            each in cluster.shadows for each in nodes
        ]
        cluster.grpc = ",".join(each.grpc for each in reversed(nodes))
        seed(folder, cluster.grpc)
        try:
            yield cluster
        finally:
            cluster.hang_up()
