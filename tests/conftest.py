import asyncio
import fcntl
import gc
import json
import os
import secrets
import shutil
import sys
import tempfile
import threading
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import pytest
from msgspec.structs import replace
from pkcs11 import Attribute, ObjectClass

from appliance.custody.tokens.token import Token
from appliance.dev import folders, provisioning
from appliance.dev.layout import DevFolder
from appliance.dev.simulators import simulated_hsm, simulated_tpm
from appliance.gateway.settings import GatewaySettings
from attestation.errors import GecError
from tests.support.caches import caching
from tests.support.commands import gec, processes_where
from tests.support.disks import disk_for_tests
from tests.support.faults import patched
from tests.support.memory import MemoryRig
from tests.support.postgres import running_postgres
from tests.support.rig import Rig
from tests.support.services import service_host
from tests.support.shell import forking_gec
from tests.support.sign_in import stand_in_provider
from tests.support.snapshots import check_paging
from tests.support.tools import Shop, ToolRig, with_gateway
from tests.support.wired_bank import WiredBank

# The slowest files start first, so that no worker is left with one of them at the end of the run.
SLOWEST = (
    "test_rollback.py",
    "test_failing_parts.py",
    "test_guides.py",
    "test_tpm_custody.py",
    "test_snapshots.py",
    "test_clouds.py",
    "test_failover.py",
    "test_image_failover.py",
    "test_postgres.py",
    "test_access.py",
    "test_level_3.py",
    "test_remote_enrolment.py",
    "test_crashes.py",
    "test_upstreams.py",
    "test_witness.py",
    "test_public_mcp.py",
    "test_tool_commands.py",
    "test_faults.py",
    "test_transfer.py",
    "test_daily_limit.py",
    "test_supervision.py",
    "test_each_deny_code.py",
    "test_vendor_parts.py",
    "test_payment_sent_once.py",
    "test_service_outage.py",
    "test_earlier_code.py",
)


def pytest_configure():
    """Lets pytest cache the modules whose assertions it rewrites, which is half the work of collection."""
    sys.dont_write_bytecode = False


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """Lets one worker at a time import a test file, so that the others find it in that cache."""
    if not isinstance(collector, pytest.Module):
        return (yield)
    with collector.path.open() as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        return (yield)


def pytest_collection_modifyitems(items):
    rank = {name: number for number, name in enumerate(SLOWEST)}
    items.sort(key=lambda item: rank.get(item.path.name, len(rank)))


def pytest_collection_finish():
    """Tunes garbage collection as `gec` does, and excludes the loaded modules and tests from it."""
    gc.set_threshold(20_000)
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def caches(request):
    with caching(checks=not request.config.pluginmanager.has_plugin("tests.mutation.plugin")):
        yield


@pytest.fixture(scope="session")
def vectors():
    folder = Path(os.environ.get("GEC_VECTORS", Path(__file__).parents[2] / "shared/vectors"))
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("GEC_VECTORS names no folder of test vectors")
    return folder


@pytest.fixture(scope="session")
def disk_folder():
    with tempfile.TemporaryDirectory(prefix="gec-test-", dir=disk_for_tests()) as folder:
        yield Path(folder)


@pytest.fixture
def on_disk(disk_folder, tmp_path_factory, monkeypatch):
    """Puts the test's folders and kernels on a disk, so that a kill can fall inside a real sync."""
    monkeypatch.setattr(
        tmp_path_factory, "mktemp", lambda name, **_: Path(tempfile.mkdtemp(prefix=name, dir=disk_folder))
    )


@pytest.fixture(scope="session")
def token(tmp_path_factory):
    with simulated_hsm(tmp_path_factory.mktemp("hsm")) as settings:
        yield settings


@pytest.fixture
def hsm(token):
    yield (own := replace(token, key_label=secrets.token_hex(8)))
    remove_keys(own)


def remove_keys(settings):
    """Deletes the key pair, with its successors and shadows. SoftHSM reads every object on each search."""
    with suppress(GecError), (token := Token(settings)).translating(), token.open() as session:
        for kind in ObjectClass.PRIVATE_KEY, ObjectClass.PUBLIC_KEY:
            for key in list(session.get_objects({Attribute.CLASS: kind})):
                if key.label.startswith(settings.key_label):
                    key.destroy()


def once(tmp_path_factory, name, make):
    """Returns a folder that all workers share. The first worker to request it fills it."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / f"shared-{name}"
    with folder.with_suffix(".lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not os.fstat(lock.fileno()).st_size:
            make(folder)
            lock.write("made")
    return folder


@pytest.fixture(scope="session")
def dev_folder(manufactured_tpm):
    """Returns a function that prepares a folder for `gec dev`, with a ready-made TPM."""

    def make(path):
        folders.claim(path, "dev", (folder := DevFolder(path)).names)
        manufactured_tpm(folder.tpm)
        return folder

    return make


@pytest.fixture(scope="session")
def manufactured_tpm(tmp_path_factory):
    """Copies a ready-made TPM, because creating one takes seconds. Each `number` is a different TPM."""

    def make(folder):
        with simulated_tpm(folder):
            pass

    def copy(target, number=0):
        folder = once(tmp_path_factory, f"tpm-{number}", make)
        return shutil.copytree(folder, target, ignore=shutil.ignore_patterns("swtpm.sock*"))

    return copy


@pytest.fixture(scope="session")
def forked_gec():
    """Provides a `gec` program that skips its imports, and a PATH that finds it first."""
    with forking_gec() as (program, path):
        yield SimpleNamespace(program=str(program), path=path)


@pytest.fixture(scope="session")
def provision(tmp_path_factory, token, manufactured_tpm):
    @contextmanager
    def make(keys=None, custody="hsm"):
        folder = DevFolder(tmp_path_factory.mktemp("appliance"))
        if keys:
            shutil.copytree(keys, folder.keys)
        manufactured_tpm(folder.tpm)
        own = replace(token, key_label=secrets.token_hex(8))
        with ExitStack() as parts:
            with (
                patched(provisioning, "transparency_process", service),
                # The example upstream would add two processes to each start. The tests of `gec dev` cover it.
                patched(provisioning, "_gateway", lambda _: GatewaySettings()),
            ):
                config = parts.enter_context(
                    provisioning.provisioned(folder, own if custody == "hsm" else None)
                )
            yield folder, config
        remove_keys(own)

    with service_host() as service:
        yield make


@pytest.fixture(scope="session")
def loop():
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    yield loop
    loop.call_soon_threadsafe(loop.stop)
    thread.join()


@pytest.fixture(scope="session")
def make_rig(provision, loop):
    @contextmanager
    def make(prepare=lambda _, config: config, keys=None, custody="hsm"):
        with provision(keys, custody) as (folder, config):
            rig = Rig(folder, prepare(folder, config), loop)
            try:
                rig.start()
                rig.seed()
                yield rig
            finally:
                rig.stop()

    return make


@pytest.fixture(scope="session")
def make_memory_rig(loop):
    @contextmanager
    def make(prepare=lambda _, config: config):
        rig = MemoryRig(loop)
        rig.config = prepare(rig.folder, rig.config)
        try:
            rig.start()
            rig.seed()
            yield rig
        finally:
            rig.stop()

    return make


def in_memory(request):
    marked = request.node.get_closest_marker
    return marked("in_memory") and not marked("real_parts")


@pytest.fixture(scope="module")
def rig(request):
    """Returns a shared kernel. A test must use its own objects, and must not change the policy or the clock.

    The kernel is in memory if the whole module has the marker `in_memory`. A test in such a module can still
    request `real_rig`.
    """
    return request.getfixturevalue("memory_rig" if in_memory(request) else "real_rig")


@pytest.fixture(scope="session")
def real_rig(make_rig, tmp_path_factory):
    with make_rig() as rig:
        yield rig
        recheck(rig, tmp_path_factory.mktemp("shared"))


@pytest.fixture(scope="module")
def memory_rig(make_memory_rig, tmp_path_factory):
    with make_memory_rig() as rig:
        yield rig
        recheck(rig, tmp_path_factory.mktemp("memory"))


def recheck(rig, folder):
    """Checks that an audit agrees with every logged decision, and that a snapshot preserves every value."""
    rig.audit(folder / "audit")
    check_paging(rig.log, (), folder / "snapshot.db", rig.log.durable_size // 4)


@pytest.fixture(scope="session")
def postgres():
    with running_postgres() as server:
        yield server


@pytest.fixture(scope="session")
def disk_postgres():
    with running_postgres(on_disk=True) as server:
        yield server


@pytest.fixture(scope="session")
def tls_postgres():
    with running_postgres(tls_for="127.0.0.1") as server:
        yield server


def pytest_generate_tests(metafunc):
    marked = metafunc.definition.get_closest_marker
    if "own_rig" in metafunc.fixturenames and marked("both_stores") and not marked("sqlite_only"):
        metafunc.parametrize("own_rig", ["sqlite", "postgres"], indirect=True)


@pytest.fixture
def own_rig(request):
    """Provides a kernel for one test. It uses real components unless the test has the marker `in_memory`."""
    steps = [with_gateway(request.getfixturevalue("shop"))] if "own_tools" in request.fixturenames else []
    if getattr(request, "param", None) == "postgres":
        steps.append(request.getfixturevalue("postgres").adopt)

    def prepare(folder, config):
        for step in steps:
            config = step(folder, config)
        return config

    if in_memory(request):
        with request.getfixturevalue("make_memory_rig")(prepare) as rig:
            yield rig
            if not request.node.get_closest_marker("false_log"):
                rig.audit()
        return
    with request.getfixturevalue("make_rig")(prepare) as rig:
        yield rig


@pytest.fixture(scope="session")
def shop(tmp_path_factory):
    with Shop(tmp_path_factory.mktemp("shop")).serving() as shop:
        yield shop


@pytest.fixture(scope="module")
def tools(request):
    """Returns a kernel with the shop behind its gateway. It is shared in the same way as `rig`."""
    return request.getfixturevalue("memory_tools" if in_memory(request) else "real_tools")


@pytest.fixture(scope="session")
def real_tools(make_rig, shop, tmp_path_factory):
    with make_rig(with_gateway(shop)) as rig, closing(ToolRig(rig, shop)) as tools:
        yield tools
        recheck(rig, tmp_path_factory.mktemp("tools"))


@pytest.fixture(scope="module")
def memory_tools(make_memory_rig, shop, tmp_path_factory):
    with make_memory_rig(with_gateway(shop)) as rig, closing(ToolRig(rig, shop)) as tools:
        yield tools
        recheck(rig, tmp_path_factory.mktemp("tools"))


@pytest.fixture
def own_tools(own_rig, shop):
    """Puts the shop behind the gateway of `own_rig`. This needs a restart only if requested at run time."""
    if "shop" not in own_rig.config.gateway.upstreams:
        own_rig.config = with_gateway(shop)(own_rig.folder, own_rig.config)
        own_rig.restart()
    with closing(ToolRig(own_rig, shop)) as tools:
        yield tools


@pytest.fixture
def wired_bank(own_tools):
    return WiredBank(own_tools)


@pytest.fixture
def skip_ahead(own_rig, monkeypatch):
    """Returns a function that advances the clocks of `own_rig` and its clients."""

    class Later(datetime):
        @classmethod
        def now(cls, _=None):
            return own_rig.now()

    for module in "appliance.client.connection", "appliance.client.gateway", "attestation.encoding.times":
        monkeypatch.setattr(f"{module}.datetime", Later)

    def skip(**duration):
        own_rig.offset += timedelta(**duration)
        own_rig.wait(own_rig.kernel.backend.run(own_rig.kernel.backend.attester.current))

    return skip


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    def run(shared):
        (scratch := shared / "tmp").mkdir(parents=True)
        start, tag = os.times(), secrets.token_hex()
        done = gec(
            "demo",
            "--dir",
            shared / "demo",
            cold=True,
            env=os.environ | {"GEC_TEST_TAG": tag, "TMPDIR": str(scratch)},
        )
        assert done.returncode == 0, done.stderr
        end = os.times()
        facts = {
            "story": done.stdout,
            # CPU time is used if it is less than elapsed time, because other tests may have occupied the
            # cores.
            "seconds": min(end.elapsed - start.elapsed, end.children_user - start.children_user),
            "survivors": processes_where(lambda process: tag.encode() in (process / "environ").read_bytes()),
            "litter": [each.name for each in scratch.iterdir()],
        }
        (shared / "facts.json").write_text(json.dumps(facts))

    shared = once(tmp_path_factory, "demo", run)
    folder = shared / "demo"
    return SimpleNamespace(
        folder=folder, trust=folder / "trust.toml", **json.loads((shared / "facts.json").read_text())
    )


@pytest.fixture
def provider(own_rig):
    """Turns company sign-in on for `own_rig`, with a stand-in OpenID provider."""
    with stand_in_provider() as provider:
        own_rig.config = replace(own_rig.config, sign_in=provider.settings)
        own_rig.restart()
        provider.enable(own_rig)
        yield provider
