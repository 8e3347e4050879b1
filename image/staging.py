"""
Unpacks the downloads into three trees (guest, kernel and tools), and installs the project into the guest.

No package's install scripts run, so nothing from the host gets into the image. The tools come from Debian
trixie on every host.
"""

import os
import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from image.downloads import PROJECT, PYTHON, Downloads
from image.programs import Sandbox, run

FILES = Path(__file__).parent / "files"
SITE = f"usr/local/lib/python{PYTHON}/dist-packages"
SOURCES = ("appliance", "attestation", "hsm_profiles", "pyproject.toml", "README.md", "LICENSE")
MOUNT_POINTS = ("dev", "mnt", "proc", "run", "sys", "tmp", "state")
UNUSED = (
    *(f"usr/share/{name}" for name in ("bash-completion", "bug", "gdb", "info", "lintian", "locale", "man")),
    *("usr/lib/systemd", "usr/lib/udev", "var", f"{SITE}/bin"),
    # Debian's configuration for chrony has a public pool of servers.
    *("etc/chrony", "usr/share/chrony", "usr/libexec/chrony"),
)
APPLETS = ("acpid", "env", "ip", "mount", "setpriv", "sync", "udhcpc", "umount")
PIP = ("python3", "-m", "pip", "--isolated", "--no-cache-dir", "--disable-pip-version-check")
OFFLINE = ("--no-index", "--no-deps", "--no-build-isolation", "--no-compile", "--find-links=/mnt/wheels")
# Debugging data and the build id would depend on pip's temporary folder.
COMPILING = {
    "PYTHONPATH": "/mnt/work/builders",
    "CFLAGS": "-O1 -g0",
    "LDFLAGS": "-s -Wl,--build-id=none",
}


@dataclass(frozen=True)
class Stage:
    path: Path
    downloads: Downloads
    kernel_package: Path

    @property
    def guest(self) -> Path:
        return self.path / "guest"

    @property
    def kernel(self) -> Path:
        return self.path / "kernel"

    @property
    def tools(self) -> Path:
        return self.path / "tools"


def make_stage(path: Path, downloads: Downloads, kernel_package: Path | None) -> Stage:
    downloads.require_finished()
    stage = Stage(path, downloads, kernel_package or downloads.packages("kernel")[0])
    _unpack([stage.kernel_package], stage.kernel)
    _unpack(downloads.packages("guest"), stage.guest)
    _unpack(downloads.packages("tools"), stage.tools)
    (stage.tools / "usr/bin/cc").symlink_to("gcc")
    link_applets(stage.tools, Sandbox(stage.tools).run("busybox", "--list").split())
    link_applets(stage.guest, APPLETS)
    tools = Sandbox(stage.tools, {"work": path}, {"wheels": downloads.wheels, "files": FILES})
    _install_project(stage, tools)
    _finish_guest(stage.guest, tools)
    return stage


def link_applets(tree: Path, names: Iterable[str]) -> None:
    for name in names:
        if not any(os.path.lexists(tree / folder / name) for folder in ("usr/bin", "usr/sbin")):
            (tree / "usr/bin" / name).symlink_to("busybox")


def _unpack(packages: Iterable[Path], tree: Path) -> None:
    for name in *MOUNT_POINTS, "usr/lib":
        (tree / name).mkdir(parents=True)
    for package in packages:
        run("dpkg-deb", "--extract", package.absolute(), tree)
    for name in "bin", "sbin", "lib", "lib64":
        if (tree / name).is_dir():
            shutil.copytree(tree / name, tree / "usr" / name, symlinks=True, dirs_exist_ok=True)
            shutil.rmtree(tree / name)
        (tree / name).symlink_to(f"usr/{name}")
    authorities = b"".join(map(Path.read_bytes, sorted(tree.glob("usr/share/ca-certificates/*/*.crt"))))
    for name in "etc/ssl/certs/ca-certificates.crt", "usr/lib/ssl/cert.pem":
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / name).write_bytes(authorities)


def _install_project(stage: Stage, tools: Sandbox) -> None:
    source = stage.path / "source"
    source.mkdir()
    for name in *SOURCES, "requirements":
        if (PROJECT / name).is_dir():
            shutil.copytree(PROJECT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(PROJECT / name, source)
    tools.script("chmod -R u=rwX,go=rX /mnt/work/source; find /mnt/work/source -type f -exec chmod 644 {} +")

    def install(target: str, *what: str) -> None:
        tools.run(*PIP, "install", *OFFLINE, f"--target=/mnt/work/{target}", *what, environment=COMPILING)

    install("builders", "--require-hashes", "-r/mnt/work/source/requirements/image-build.txt")
    install(f"guest/{SITE}", "--require-hashes", "-r/mnt/work/source/requirements/image.txt")
    install(f"guest/{SITE}", "/mnt/work/source")


def _finish_guest(guest: Path, tools: Sandbox) -> None:
    for name in UNUSED:
        shutil.rmtree(guest / name, ignore_errors=True)
    tools.run("busybox", "sh", "-eu", "/mnt/files/furnish", "/mnt/work/guest")
    # Compilation uses one process, because the order of compilation affects the bytecode.
    tools.run(
        *("python3", "-m", "compileall", "-q", "-f", "--invalidation-mode=unchecked-hash"),
        *("-s/mnt/work/guest", "-p/", f"/mnt/work/guest/usr/lib/python{PYTHON}", f"/mnt/work/guest/{SITE}"),
    )
