"""Checks of a configuration and of each component that it specifies."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from datetime import UTC, datetime
from functools import partial
from http import HTTPStatus
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric import ec

from appliance.custody.approvals import SUFFIX, parse_approval_key, read_approval
from appliance.custody.code import reference_value
from appliance.custody.key_store import path_of
from appliance.custody.machine import read_boot_log
from appliance.custody.measurements import check_registers
from appliance.custody.reports.collateral import FETCH, CollateralStore, expiry_warning
from appliance.custody.sealed_keys import kernel_key_label
from appliance.custody.sealed_pin import SEALED
from appliance.custody.settings import HsmSettings, KeyStoreSettings
from appliance.custody.tokens.hsm import HsmKey
from appliance.custody.tokens.token import Token
from appliance.custody.tpm import Tpm
from appliance.doctor.clock import check_clock
from appliance.doctor.findings import CheckWarning, Finding, run_check
from appliance.doctor.log import check_log
from appliance.host import disk, http
from appliance.host.database import Server
from appliance.host.remote import Remote, read_authorization
from appliance.host.tls import client_context
from appliance.identity.expiry import warning_period
from appliance.identity.releases import read_releases, running_release
from appliance.notifications.destination import check_files
from appliance.notifications.settings import DestinationSettings
from appliance.peer.settings import read_peers
from appliance.runtime.config import Config, load_config
from appliance.runtime.custody import check_custody, check_key_store_present
from appliance.runtime.isolation import open_programs
from appliance.transparency import did_x509
from appliance.transparency.settings import TransparencySettings, WitnessSettings, listed
from appliance.wire.address import Address, is_loopback
from attestation.appraisal.trust import load_trust
from attestation.encoding import base64url, der, files, times
from attestation.errors import FailedPrecondition, GecError, Malformed, Unavailable
from attestation.records.identity.certificate import AZURE_KINDS, TDX_KINDS, Certificate
from attestation.records.identity.evidence import PCR_AT_BOOT
from attestation.records.identity.registers import FOR_RUNTIME

LITTLE_SPACE = 1 << 30
SIMULATED = "Verifiers accept it only with --allow-simulated; see docs/hsm.md"


def examine(path: Path) -> Iterator[Finding]:
    try:
        config = load_config(path)
    except GecError as error:
        yield Finding("configuration", "failed", str(error), "See docs/configuration.md")
        return
    yield Finding("configuration", "ok", str(path))
    yield run_check("state", "", partial(_state, config))
    # After a move, the other checks would advise restoring the keys that it has destroyed.
    if not (config.state.moved_marker.exists() or config.state.leaving_marker.exists()):
        yield from _examine_parts(config)


def _examine_parts(config: Config) -> Iterator[Finding]:
    if config.state.certificate.exists():
        yield run_check("log", "See docs/recovery.md", partial(check_log, config))
        yield run_check("clock", "", partial(check_clock, config, datetime.now(UTC)))
    yield (certified := run_check("certificate", "", partial(_certificate, config)))
    certificate = None if certified.status == "failed" else config.state.own_certificate()
    if config.hsm:
        yield run_check("HSM", "Check [hsm], and try `gec hsm check`", partial(_hsm, config.hsm, certificate))
    if config.key_store:
        yield run_check(
            "key store", "See docs/hsm.md", partial(_key_store, config, config.key_store, certificate)
        )
    yield run_check(
        "TPM", "Check tpm.tcti, and that this user may open it", partial(_tpm, config, certificate)
    )
    yield from check_releases(config)
    yield run_check("TEE", "See docs/evidence.md", partial(_tee, config))
    yield run_check("certificate files", "Correct the path, or the file", partial(_files, config))
    yield run_check(
        "ports", "Stop the process that uses the port, or change [listen]", partial(_ports, config)
    )
    if config.database:
        yield run_check(
            "database", "Check database.url and the server", partial(_database, config.database.url)
        )
    for number, service in enumerate(listed(config.transparency), 1):
        yield run_check(
            f"transparency {number}", "Check the files in this service's settings", partial(_reach, service)
        )
    for number, witness in enumerate(config.witnesses, 1):
        yield run_check(f"witness {number}", "Check its `ca_file`", partial(_reach, witness))
    if config.gateway.programs and certificate:
        yield run_check("upstream programs", "See docs/upstreams.md", partial(_programs, config))
    yield from check_destinations(config)
    if config.peer.allow_list:
        yield run_check("peers", "See docs/peer.md", partial(_peers, config))


def _state(config: Config) -> str:
    config.state.check_not_leaving()
    config.require_initialized()
    if (free := shutil.disk_usage(config.state_dir).free) < LITTLE_SPACE:
        raise CheckWarning(
            f"{free >> 20} MiB are free",
            "Free some disk space. A kernel with a full disk cannot permit any request",
        )
    return f"{config.state_dir}, with {free >> 30} GiB free"


def _certificate(config: Config) -> str:
    certificate, now = config.state.own_certificate(), datetime.now(UTC)
    check_custody(config.custody, certificate)
    if now < certificate.not_before:
        raise FailedPrecondition(
            f"the certificate is not valid until {times.show(certificate.not_before)}; check this "
            "machine's clock"
        )
    if now >= certificate.not_after:
        raise FailedPrecondition(
            f"the certificate expired at {times.show(certificate.not_after)}; if the system clock is right, "
            "run `gec enroll` again"
        )
    if certificate.not_after - now <= warning_period(certificate.not_before, certificate.not_after):
        raise CheckWarning(
            f"the certificate expires at {times.show(certificate.not_after)}",
            "Run `gec enroll` again before then",
        )
    return f"valid until {times.show(certificate.not_after)}"


def _key_store(config: Config, settings: KeyStoreSettings, certificate: Certificate | None) -> str:
    """Checks only the key store's files, because opening the store would measure this code into the TPM."""
    key = parse_approval_key(files.read_key_text(settings.approval_key), str(settings.approval_key))
    check_key_store_present(config.custody)
    if not any(_is_signed(path, key) for path in settings.approvals_folder.glob(f"*{SUFFIX}")):
        raise FailedPrecondition(
            f"{settings.approvals_folder} holds no approval by {settings.approval_key}; run `gec pin approve`"
        )
    if certificate and certificate.custody == "tpm":
        path = path_of(settings, kernel_key_label(certificate.rotations))
        if not path.exists():
            raise FailedPrecondition(f"{path} is missing; restore the key store's folder")
    return f"{settings.folder}; the store was not opened, so the PCR values in its approvals were not tested"


def _is_signed(approval: Path, key: ec.EllipticCurvePublicKey) -> bool:
    with suppress(Malformed):
        return read_approval(approval).is_signed_by(key)
    return False


def _hsm(hsm: HsmSettings, certificate: Certificate | None) -> str:
    """
    Checks the token. A sealed PIN is not tested, because unsealing would measure this code into the TPM.
    """
    if sealed := hsm.sealed_pin:
        token = Token(hsm, "unused")
        with token.translating():
            token.find()
        if not (sealed / SEALED).exists():
            raise FailedPrecondition(f"{sealed} holds no sealed PIN; run `gec pin seal`")
        if not any(sealed.glob(f"*{SUFFIX}")):
            raise FailedPrecondition(f"{sealed} holds no approval; run `gec pin approve`")
    elif certificate:
        with closing(HsmKey(hsm, rotations=certificate.rotations)) as key:
            token = key.token
            key.check()
            if key.public_key() != certificate.kernel_key.key:
                raise FailedPrecondition("the certificate is for another key than the one in the token")
    else:
        with (token := Token(hsm)).translating():
            token.open().close()
    if token.simulated:
        raise CheckWarning(f"{token.name} is simulated", SIMULATED)
    if not sealed:
        raise CheckWarning(f"{token.name} works, and its PIN is not sealed", "Run `gec pin seal`")
    return f"{token.name} supports Ed25519; its sealed PIN was not tested"


def _tpm(config: Config, certificate: Certificate | None) -> str:
    tpm = Tpm(config.tpm)
    values = tpm.read_pcrs(FOR_RUNTIME)
    try:
        check_registers(tpm, config.state.runtime_log)
    except Unavailable as error:
        unused = ", ".join(str(index) for index, value in values.items() if value == PCR_AT_BOOT)
        raise FailedPrecondition(f"{error}. Unused PCRs: {unused or 'none'}") from error
    if certificate:
        _check_same_tpm(tpm, certificate)
    read_boot_log(tpm)
    if tpm.is_simulated():
        raise CheckWarning("the TPM is simulated", SIMULATED)
    return "reachable"


def _check_same_tpm(tpm: Tpm, certificate: Certificate) -> None:
    advice = "attach the kernel's own TPM, or see docs/recovery.md on a lost TPM"
    try:
        key = tpm.attestation_key()
    except FailedPrecondition as error:
        raise FailedPrecondition(
            f"the TPM has no attestation key, so it is new or cleared; {advice}"
        ) from error
    if certificate.platform.attestation_key != base64url.encode(key):
        raise FailedPrecondition(f"the certificate is for another TPM than this machine's; {advice}")


def check_releases(config: Config) -> Iterator[Finding]:
    if config.releases:
        yield run_check("signed releases", "", partial(_releases, config))


def _releases(config: Config) -> str:
    """Checks for a release of the installed code, which the TPM may not have measured yet."""
    tpm, code = Tpm(config.tpm), {config.tpm.code_pcr: reference_value()}
    releases = read_releases(config.releases, None)
    running_release(releases, lambda indices: tpm.read_pcrs(indices) | code, config.tpm.registers)
    return "one of them describes the installed code"


def _tee(config: Config) -> str:
    if (tee := config.tee) is None:
        raise CheckWarning(
            "none is configured, so the evidence shows level 2 at most", "See docs/evidence.md"
        )
    not_after, now = CollateralStore(tee, config.state.collateral).latest_expiry(), datetime.now(UTC)
    if tee.kind not in AZURE_KINDS and not tee.reports.is_dir():
        raise Unavailable(
            f"{tee.reports} is missing, so this is not a confidential VM, or its driver is not loaded"
        )
    # Only SEV-SNP hosts can supply the certificates themselves.
    needs_files = tee.kind in TDX_KINDS or (tee.kind == "azure-snp" and tee.metadata_url is None)
    if needs_files and (not_after is None or not_after <= now):
        state = f"expired at {times.show(not_after)}" if not_after else "is missing"
        raise FailedPrecondition(f"the collateral {state}; {FETCH}")
    if not_after and (warning := expiry_warning(not_after, now)):
        raise CheckWarning(warning, "Without collateral, no new client can attest the kernel")
    until = f", with collateral until {times.show(not_after)}" if not_after else ""
    return f"{tee.kind}{until}; no report was requested"


def _ports(config: Config) -> str:
    if config.state_dir.is_dir():
        try:
            with disk.exclusive(config.state_dir):
                pass
        except Unavailable:
            return "not tested, because a kernel is running; see `gec status`"
    addresses = [each for each in (config.listen.grpc, config.listen.https, config.telemetry.listen) if each]
    with ExitStack() as sockets:
        for address in addresses:
            sockets.enter_context(http.bind(Address.parse(address)))
    return f"{', '.join(addresses)} are free"


def _database(url: str) -> str:
    with closing(Server(url, "").session()) as session:
        session.query("SELECT 1")
    return "reachable"


def _reach(settings: TransparencySettings | WitnessSettings) -> str:
    headers: dict[str, str] = {}
    if isinstance(settings, TransparencySettings):
        files.read_any_public_key(settings.key)
        headers = settings.authorization()
        if settings.certificate_chain:
            did_x509.read_chain(settings.certificate_chain)
    with closing(Remote("the server", settings.url, settings.ca_file)) as remote:
        try:
            status = remote.send(remote.at("/"), headers).status
        except Unavailable as error:
            raise CheckWarning(str(error), "Start it, or correct its `url`") from error
        if status == HTTPStatus.UNAUTHORIZED:
            raise CheckWarning(
                f"{remote.name} answers {status}", "Check the credential in its `authorization_file`"
            )
        return f"{remote.name} is reachable; only a running kernel can check that `key` is correct"


def check_destinations(config: Config) -> Iterator[Finding]:
    for name, destination in config.notifications.items():
        yield run_check(
            f"destination {name}", "See docs/notifications.md", partial(_destination, config, destination)
        )


def _destination(config: Config, settings: DestinationSettings) -> str:
    check_files(settings)
    if not config.listen.public_url and is_loopback(config.listen.host):
        raise CheckWarning(
            "its links would work only on this machine",
            "Set listen.public_url, or start `gec dev` with --public-url",
        )
    return "its files are valid; `gec notification test` sends a message"


def _peers(config: Config) -> str:
    peers = read_peers(config.peer)
    for peer in peers:
        load_trust(peer.trust)
    return f"{len(peers)} on the allow-list"


def _files(config: Config) -> str:
    paths = [*config.gateway.ca_files, *config.disclosure.provider_roots]
    if config.telemetry.ca_file:
        paths.append(config.telemetry.ca_file)
    read_authorization(config.telemetry.authorization_file)
    for path in paths:
        client_context(path)
    for path in config.tpm.ek_intermediates:
        der.read_all(path)
    return f"{len(paths) + len(config.tpm.ek_intermediates)} configured, all readable"


def _programs(config: Config) -> str:
    open_programs(config).close()
    return "each program can be confined as configured"
