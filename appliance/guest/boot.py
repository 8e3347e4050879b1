"""The boot steps that need root: measuring the configuration, opening the state disk and networking."""

import os
import secrets
from pathlib import Path

from appliance.custody.approvals import SUFFIX
from appliance.custody.approved_policy import ApprovedPolicy
from appliance.custody.code import code_digest
from appliance.custody.disk_key import KEY_BYTES, derive_disk_key
from appliance.custody.machine import LINUX_BOOT_LOG
from appliance.custody.measurements import measure_code
from appliance.custody.settings import TpmSettings
from appliance.custody.tpm import Tpm
from appliance.gateway.programs import TPM_DEVICES
from appliance.guest import config_disk, console, state_disk
from appliance.guest.launcher import RootLauncher, fork_launcher, link_streams
from appliance.guest.settings import ImageConfig, NetworkSettings
from appliance.guest.site import TSM_REQUEST, Site
from appliance.guest.system import find_disk, run, start, wait_for
from appliance.guest.time_client import start_time_client
from attestation.encoding import canonical
from attestation.errors import Unavailable
from attestation.records.identity.certificate import AZURE_KINDS
from attestation.records.identity.evidence import CONFIG_PCR

USER = 1000
RUN, STATE, OPENED = Path("/run/gec"), Path("/state"), Path("/dev/mapper/state")
TPM_DEVICE = Path("/dev/tpmrm0")


def prepare() -> Site:
    wait_for(lambda: TPM_DEVICE.parent.glob(TPM_DEVICE.name), "TPM")
    tpm, disk = (
        Tpm(TpmSettings()),
        config_disk.ConfigDisk.read(find_disk(config_disk.MAGIC, "configuration disk")),
    )
    tpm.extend(CONFIG_PCR, disk.digest)
    measure_code(tpm, code_digest())
    config, rest = disk.unpack(RUN / "config")
    site = Site(config, STATE, RUN / "approvals", rest.renewal, rest.recovery)
    site.approvals.mkdir()
    site.secrets.mkdir(mode=0o700)
    os.chown(site.secrets, USER, USER)
    for number, approval in enumerate(rest.approvals, 1):
        (site.approvals / f"{number}{SUFFIX}").write_bytes(canonical.encode(approval))
    _open_state(ApprovedPolicy(site.approval_key, site.approvals, tpm))
    _join_network(config.network)
    start_time_client(config.network)
    _hand_over_devices(config)
    return site


def start_launcher(site: Site) -> RootLauncher | None:
    """
    Forks the launcher if the configuration has upstream programs.

    Those programs are denied access to the configuration as well as to the state, because it may contain the
    credentials of a vendor's module.
    """
    if not (programs := site.config.gateway.programs):
        return None
    for folder in RUN, STATE:
        os.chown(folder, USER, USER)
        folder.chmod(0o700)
    link_streams(Path("/dev"))
    return fork_launcher(programs, [RUN, STATE, OPENED, *TPM_DEVICES])


def drop_privileges() -> None:
    os.setgroups([])
    os.setresgid(USER, USER, USER)
    os.setresuid(USER, USER, USER)


def _open_state(policy: ApprovedPolicy) -> None:
    """
    Opens and mounts the state disk, and formats it on the first boot.

    The label is written after formatting, so an interrupted first boot starts again from the beginning.
    """
    device = find_disk(state_disk.MAGIC, "state disk")
    label = state_disk.read_label(device)
    salt = label.salt or secrets.token_hex(32)
    key, check = derive_disk_key(policy, bytes.fromhex(salt))
    if label.key_check not in (None, check.hex()):
        raise Unavailable(
            "the state disk belongs to another TPM or another approval key, so it is left unchanged"
        )
    run(
        *("env", "DM_DISABLE_UDEV=1", "cryptsetup", "open", "--type=plain", "--cipher=aes-xts-plain64"),
        *("--hash=plain", f"--key-size={KEY_BYTES * 8}", "--key-file=-", f"--keyfile-size={KEY_BYTES}"),
        *(f"--offset={state_disk.DATA_SECTOR}", device, OPENED.name),
        secret=key,
    )
    if label.salt is None:
        run(
            "mkfs.ext4",
            "-qF",
            "-m0",
            "-b4096",
            f"-Enodiscard,lazy_journal_init,root_owner={USER}:{USER}",
            OPENED,
        )
        state_disk.write_label(device, state_disk.Label(1, salt, check.hex()))
    _run_maintenance("e2fsck", "-p")
    run("mount", "-t", "ext4", "-o", "nosuid,nodev,noexec,noatime,errors=remount-ro", OPENED, STATE)
    _run_maintenance("resize2fs")


def _run_maintenance(*command: str) -> None:
    """
    Runs a command that repairs or grows the file system, which only this machine can decrypt.

    A failure is only reported, because the kernel may still be able to serve.
    """
    try:
        run(*command, OPENED)
    except Unavailable as error:
        console.write_line(f"the state disk: {error}")


def _join_network(settings: NetworkSettings) -> None:
    def interfaces() -> list[Path]:
        """Lists the interfaces, except Azure's accelerated one, which works through the synthetic one."""
        found = (each.parent for each in Path("/sys/class/net").glob("*/device"))
        return [each for each in found if not (each / "master").exists()]

    name = wait_for(interfaces, "network interface")[0].name
    for interface in "lo", name:
        run("ip", "link", "set", interface, "up")
    if settings.address is None:
        start(
            "udhcpc", "-f", "-i", name, "-T", "1", "-A", "2", "-O", "mtu", "-s", "/etc/udhcpc/default.script"
        )
    else:
        run("ip", "address", "add", settings.address, "dev", name)
        Path("/run/resolv.conf").write_text("".join(f"nameserver {each}\n" for each in settings.name_servers))
    if settings.gateway:
        run("ip", "route", "add", "default", "via", settings.gateway)


def _hand_over_devices(config: ImageConfig) -> None:
    owned = [TPM_DEVICE, *([LINUX_BOOT_LOG] if LINUX_BOOT_LOG.exists() else [])]
    if config.tee and config.tee.reports.is_dir() and config.tee.kind not in AZURE_KINDS:
        # The files in a request folder belong to root, no matter which user creates the folder.
        (request := config.tee.reports / TSM_REQUEST).mkdir()
        owned += request.iterdir()
    for path in owned:
        os.chown(path, USER, USER)
