"""The steps that the image runs without privileges: provisioning, waiting for enrolment and serving."""

import os
import secrets
import shutil
from collections.abc import Callable
from contextlib import ExitStack, closing
from datetime import UTC, datetime

from appliance.custody.approvals import SUFFIX
from appliance.custody.tokens import softhsm
from appliance.custody.tokens.token import Token
from appliance.custody.tpm import Tpm
from appliance.gateway.programs import Launcher
from appliance.guest import console, database, enrolment, hardware
from appliance.guest.daemons import Daemons
from appliance.guest.secret_files import SecretFiles, describe_missing
from appliance.guest.settings import SOFTHSM_IN_CLUSTER
from appliance.guest.site import EMBEDDED_SERVICE, FINISHED, Site
from appliance.guest.system import run
from appliance.host import disk
from appliance.runtime import server
from appliance.runtime.config import Config
from appliance.runtime.custody import check_custody, open_machine, retire, sealed_pin
from appliance.transparency import service as transparency
from appliance.transparency.policy import RegistrationPolicy
from appliance.transparency.server import in_background
from attestation.encoding import durable, files
from attestation.errors import FailedPrecondition, Unavailable
from attestation.records.identity.certificate import verify_certificate

EXPIRED = "the certificate has expired, unless the system clock is wrong"


def serve(site: Site, config: Config, say: Callable[[str], None], launcher: Launcher | None = None) -> None:
    """Serves until SIGTERM."""
    _provision(site, config)
    with ExitStack() as parts:
        secret_files = SecretFiles(
            site, config, parts.enter_context(closing(Daemons(site.config.daemons, say)))
        )
        if not _get_ready(site, config, secret_files, say):
            return
        if not database.wait_and_migrate(config, say):
            return
        if site.config.retire_below:
            retire(config.custody, site.config.retire_below)
        if site.config.transparency is None:
            issuers = [each.key for each in config.state.own_certificate().lineage]
            parts.enter_context(
                in_background(site.transparency, EMBEDDED_SERVICE, RegistrationPolicy(issuers))
            )
        server.serve(
            config,
            lambda _: say(console.SERVING),
            launcher,
            on_failed=lambda _, causes: say(f"{console.FAILED}: {'; '.join(causes)}"),
            on_serving=lambda: say(console.SERVING),
            on_waiting=lambda _, reason: say(f"{console.WAITING}: {reason}"),
            on_shadowing=lambda _: say(console.FOLLOWING),
            on_witness_wait=lambda reason: say(f"{console.WAITING}: {reason}"),
        )


def _get_ready(site: Site, config: Config, secret_files: SecretFiles, say: Callable[[str], None]) -> bool:
    """Waits for whatever only the operator can supply. Returns False if the machine is stopped first."""
    reason = _reason_to_wait(site, config, secret_files)
    try:
        secret_files.start()
    except Unavailable as error:
        # If enrolment is pending, the operator may be about to replace the file that makes the daemon fail.
        if reason is None:
            raise
        say(str(error))
    if reason is None:
        return config.tee is None or hardware.wait_for_collateral(site, config, open_machine(config), say)
    machine = open_machine(config)
    if missing := hardware.missing_collateral(machine):
        say(f"the appliance cannot be enrolled yet: {missing}")
    end = config.state.own_certificate().not_after if reason == EXPIRED else None

    def is_needed() -> bool:
        return end is None or end <= datetime.now(UTC) or bool(_reason_to_wait(site, config, secret_files))

    return enrolment.wait(
        site,
        config,
        machine,
        secret_files,
        lambda tpm: say(f"{console.WAITING}: {reason}; its TPM is {tpm}"),
        is_needed,
    )


def _provision(site: Site, config: Config) -> None:
    config.state.check_not_moved()
    # This check comes first, so that nothing is created for the wrong kind of custody.
    if config.state.certificate.exists():
        check_custody(config.custody, config.state.own_certificate())
    if config.cluster and config.hsm and site.config.hsm is None:
        raise FailedPrecondition(SOFTHSM_IN_CLUSTER)
    os.environ.update(site.config.environment)
    for folder in site.pin, config.state_dir:
        disk.make_folder(folder)
    for earlier in site.pin.glob(f"*{SUFFIX}"):
        earlier.unlink()
    for approval in site.approvals.iterdir():
        (site.pin / approval.name).symlink_to(approval)
    durable.remove(config.state.recovery)
    if site.recovery:
        disk.write_file(config.state.recovery, site.recovery)
    Tpm(config.tpm).create_attestation_key()
    if config.hsm and site.config.hsm is None:
        os.environ["SOFTHSM2_CONF"] = str(site.softhsm / softhsm.CONFIGURATION)
        if not (site.softhsm / FINISHED).exists():
            _make_token(site, config)
        softhsm.back_up_or_restore(site.softhsm)
    if site.config.transparency is None and not (site.transparency / transparency.DATABASE).exists():
        shutil.rmtree(site.transparency, ignore_errors=True)
        transparency.initialize(site.transparency)


def _make_token(site: Site, config: Config) -> None:
    """
    Creates a SoftHSM token.

    The first PIN is replaced at once, because it appears on softhsm2-util's command line.
    """
    shutil.rmtree(site.softhsm, ignore_errors=True)
    softhsm.configure(site.softhsm)
    hsm, first, pin = config.require_hsm(), secrets.token_hex(16), secrets.token_hex(16)
    run("softhsm2-util", *softhsm.init_arguments(hsm.token, first))
    token = Token(hsm, first)
    with token.translating(), token.open() as session:
        session.set_pin(first, pin)
    sealed_pin(hsm, config.tpm).seal(pin, site.approval_key)
    disk.mark_complete(site.softhsm / FINISHED)


def _reason_to_wait(site: Site, config: Config, secret_files: SecretFiles) -> str | None:
    if not config.state.certificate.exists():
        return "the kernel has no certificate"
    certificate = verify_certificate(config.state.read_certificate(), [site.operator_key])
    if certificate.not_after <= datetime.now(UTC):
        return EXPIRED
    if missing := secret_files.missing():
        return describe_missing(missing)
    handled = files.read_text(site.last_renewal) if site.last_renewal.exists() else None
    return None if site.renewal in (None, handled) else "the configuration disk asks for a renewal"
