"""The `gec enroll`, `rotate` and `promote` commands, for a local or a remote kernel."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from appliance.cli import options, remote
from appliance.cli.output import reporting
from appliance.cli.pin import ask_for_pin
from attestation.errors import AlreadyExists, Malformed

if TYPE_CHECKING:
    from appliance.identity.enrolment import Operator
    from appliance.runtime.state_folder import StateFolder
    from attestation.records.identity.certificate import Certificate

app = Typer()
MAX_SECRET_BYTES = 512 << 10


def _certifying(step: str, summary: str, headline: str) -> None:
    """Adds a command that issues a new kernel certificate."""

    def command(
        trust: options.Trust,
        root_key: options.RootKey,
        publisher: Annotated[
            list[Path],
            Option(
                metavar="PEM",
                help="A policy publisher's public key. Pass this option three times, once per publisher.",
            ),
        ],
        address: Annotated[
            str | None,
            Argument(
                metavar="[HOST:PORT]",
                help="The address of an image that is waiting for enrolment, or of the shadow to promote.",
            ),
        ] = None,
        config: Annotated[
            Path | None,
            Option(
                metavar="FILE",
                hidden=step == "promote",
                help="The configuration file of a kernel on this machine, instead of HOST:PORT.",
            ),
        ] = None,
        out: Annotated[
            Path | None,
            Option(
                metavar="FOLDER",
                help="The folder in which to save the certificate and the public keys. Required with "
                "HOST:PORT.",
            ),
        ] = None,
        tpm: Annotated[
            str | None,
            Option(
                metavar="ID",
                hidden=step == "promote",
                help="The id of the TPM that the image must have, as shown on the image's console. "
                "Required for a first enrolment on real hardware below Level 3.",
            ),
        ] = None,
        new_pin: Annotated[
            bool,
            Option(
                "--new-pin",
                hidden=step == "promote",
                help="Prompt for the HSM token's PIN, and replace the PIN that the image has sealed.",
            ),
        ] = False,
        secret: Annotated[
            list[str] | None,
            Option(
                metavar="NAME=FILE",
                hidden=step == "promote",
                help="A secret for the image to seal. NAME must be listed in its `secret_files`. Repeatable.",
            ),
        ] = None,
        new_tpm: Annotated[
            bool,
            Option(
                "--new-tpm",
                hidden=step != "enroll",
                help="Enrol the kernel on a different TPM because its own TPM is lost. Requires --config.",
            ),
        ] = False,
        shadow_of: Annotated[
            Path | None,
            Option(
                metavar="CERTIFICATE",
                hidden=step != "enroll",
                help="Create and certify a key for a shadow (standby) of the kernel that has this "
                "certificate.",
            ),
        ] = None,
        approval_key: Annotated[
            Path | None,
            Option(
                metavar="PEM",
                hidden=step != "enroll",
                help="With --shadow-of: the private approval key, which lets the shadow receive the Zone B "
                "keys that are in a key store.",
            ),
        ] = None,
        accept_missing_keys: Annotated[
            bool,
            Option(
                "--accept-missing-keys",
                hidden=step != "promote",
                help="Promote a shadow that lacks some Zone B keys. The content under them is lost.",
            ),
        ] = False,
        days: Annotated[
            int, Option(min=1, max=3650, help="How many days the certificate is valid for.")
        ] = 365,
        allow_simulated: options.AllowSimulated = False,
        as_json: options.Json = False,
    ) -> None:
        with reporting(as_json) as report:
            from appliance.custody.approvals import read_approval_private_key
            from appliance.identity.enrolment import Operator
            from appliance.runtime.state_folder import StateFolder
            from attestation.appraisal.kernel import exception_warning
            from attestation.encoding.files import read_private_key, read_public_key
            from attestation.records.identity.certificate import verify_certificate
            from attestation.verify import load_trust

            publishers = [read_public_key(path) for path in publisher]
            warnings = set[str]()
            operator = Operator(
                read_private_key(root_key),
                load_trust(trust),
                publishers,
                timedelta(days),
                allow_simulated,
                new_tpm,
                promoting=step == "promote",
                warn=warnings.add,
            )
            if new_tpm and (address or step != "enroll"):
                raise Malformed("--new-tpm is for `gec enroll --config`")
            _check_cluster_options(step, shadow_of, approval_key, accept_missing_keys)
            if step == "promote" and (config or new_pin or not (address and out)):
                raise Malformed("give the shadow's HOST:PORT with --out, and neither --config nor --new-pin")
            if secret and (step == "promote" or not address):
                raise Malformed("--secret is for an image that is waiting for enrolment at HOST:PORT")
            if shadow_of:
                followed = verify_certificate(remote.read_token(shadow_of), operator.trust.operators)
                approver = read_approval_private_key(approval_key) if approval_key else None
                operator = replace(operator, shadow_of=followed, approval_key=approver)
            if config and not (address or out or tpm or new_pin):
                folder, certificate = _locally(config, operator, step == "rotate")
            elif address and out and not config:
                folder = StateFolder(out)
                certificate = _remotely(
                    address,
                    folder,
                    operator,
                    step == "rotate",
                    new_pin,
                    tpm,
                    read_secrets(secret or []),
                    accept_missing_keys,
                )
            else:
                raise Malformed("give --config, or else HOST:PORT with --out")
            following = "It starts to follow the log." if address else "Next: gec serve."
            message = f"The shadow's key is certified. {following}" if certificate.shadow_of else headline
            report.done(
                " ".join([message, *map(exception_warning, warnings)]),
                kernel_id=certificate.kernel_key.fingerprint,
                level=certificate.platform.level,
                simulated=certificate.platform.simulated,
                key_custody=certificate.custody,
                not_after=certificate.not_after,
                certificate=folder.certificate,
            )

    app.command(step, help=summary)(command)


def _check_cluster_options(
    step: str, shadow_of: Path | None, approval_key: Path | None, accept_missing_keys: bool
) -> None:
    if shadow_of and step != "enroll":
        raise Malformed("--shadow-of is for `gec enroll`")
    if approval_key and not shadow_of:
        raise Malformed("--approval-key goes with --shadow-of")
    if accept_missing_keys and step != "promote":
        raise Malformed("--accept-missing-keys is for `gec promote`")


def _locally(config: Path, operator: "Operator", rotating: bool) -> tuple["StateFolder", "Certificate"]:
    from appliance.runtime.config import load_config
    from appliance.runtime.provisioning import certify, rotate

    settings = load_config(config)
    return settings.state, (rotate if rotating else certify)(settings, operator, datetime.now(UTC))


def _remotely(
    address: str,
    out: "StateFolder",
    operator: "Operator",
    rotating: bool,
    new_pin: bool,
    tpm: str | None,
    secrets: dict[str, bytes],
    accept_missing_keys: bool,
) -> "Certificate":
    from appliance.host import disk
    from appliance.identity.enrolment import enrol
    from appliance.identity.remote_enrolment import connect_to_candidate
    from appliance.transparency.service import PUBLIC_KEY
    from appliance.wire.address import Address
    from attestation.appraisal.tpm import tpm_id

    earlier = [out.own_certificate()] if out.certificate.exists() else []
    tpm_ids = [
        *(tpm_id(each.platform) for each in earlier if not operator.promoting),
        *([] if tpm is None else [tpm]),
    ]
    with (
        disk.new_folder(out.path),
        connect_to_candidate(Address.parse(address), operator, rotate=rotating, tpm_ids=tpm_ids) as candidate,
    ):
        if absent := [f"--secret {name}=FILE" for name in candidate.needs_secrets if name not in secrets]:
            raise Malformed(f"the appliance needs its secret files; give {' '.join(absent)}")
        candidate.secrets, candidate.accept_missing_keys = secrets, accept_missing_keys
        if operator.promoting:
            # A dry run finds any failing check before the primary is locked out.
            candidate.rehearsing = True
            _check_folder(out, earlier, enrol(operator, candidate, earlier, datetime.now(UTC)))
            candidate.rehearsing = False
        elif candidate.needs_pin or new_pin:
            candidate.pin = ask_for_pin()
        token = enrol(operator, candidate, earlier, datetime.now(UTC))
        _check_folder(out, earlier, token)
        if candidate.transparency_key:
            disk.write_file(out.path / PUBLIC_KEY, candidate.transparency_key)
        candidate.install(token)
        return out.save_certificate(token)


def read_secrets(given: list[str]) -> dict[str, bytes]:
    from attestation.encoding.files import read_bytes

    found: dict[str, bytes] = {}
    for text in given:
        name, _, path = text.partition("=")
        if not (name and path) or name in found:
            raise Malformed("--secret takes NAME=FILE, once for each name")
        found[name] = read_bytes(path)
    if sum(map(len, found.values())) > MAX_SECRET_BYTES:
        raise Malformed(f"the secret files have more than {MAX_SECRET_BYTES >> 10} KiB together")
    return found


def _check_folder(out: "StateFolder", earlier: list["Certificate"], token: str) -> None:
    from attestation.records.identity.certificate import read_certificate

    if earlier and earlier[0].log_id != read_certificate(token).log_id:
        raise AlreadyExists(
            f"{out.certificate} is another kernel's; if this kernel is meant to be new, choose a new folder"
        )


_certifying(
    "enroll",
    "Verify a kernel's evidence and certify its key.\n\nPass --config for a kernel on this machine, or "
    "HOST:PORT and --out for an image that is waiting for enrolment.",
    "The kernel key is certified, and the kernel can serve.",
)
_certifying(
    "rotate",
    "Replace a stopped kernel's signing key.\n\nHands the log over to a new key, certifies the new key, "
    "and destroys the old one.",
    "The log has a new key. Give the public key to the transparency services and witnesses, and the "
    "certificate to verifiers.",
)
_certifying(
    "promote",
    "Promote a shadow (standby) kernel to primary.\n\nLocks the current primary out of the database, and "
    "lets the shadow take over its log.",
    "The shadow is promoted, and will start serving shortly. Give its new certificate to verifiers.",
)
