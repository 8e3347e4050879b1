"""The `gec recover` and `gec move` commands, which continue a kernel's log on a new machine."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from appliance.cli import options
from appliance.cli.enrolment import read_secrets
from appliance.cli.output import Report, reporting
from appliance.cli.pin import ask_for_pin
from appliance.cli.succession.shares import Backup, Shares, Typed, read_key
from attestation.errors import AlreadyExists, Malformed, Unavailable

if TYPE_CHECKING:
    from appliance.identity.enrolment import Operator
    from appliance.identity.remote_enrolment import RemoteCandidate
    from appliance.runtime.state_folder import StateFolder
    from attestation.records.identity.certificate import Certificate

app = Typer()
MAX_REASON = 1000
New = Annotated[str, Option("--to", metavar="HOST:PORT", help="The new machine, which must be waiting.")]
Out = Annotated[
    Path,
    Option(
        metavar="FOLDER",
        help="The folder for the new certificate. For a move, it must have the kernel's certificate.jws.",
    ),
]
Tpm = Annotated[
    str | None,
    Option(
        metavar="ID",
        help="The id of the new machine's TPM, as it shows it. Required on real hardware below Level 3.",
    ),
]
Secrets = Annotated[
    list[str] | None,
    Option(metavar="NAME=FILE", help="A secret for the new image to seal, as for `gec enroll`. Repeatable."),
]
Days = Annotated[int, Option(min=1, max=3650, help="How many days the certificate is valid for.")]
Unpinned = Annotated[
    bool,
    Option(
        "--allow-unpinned-boot",
        help="Accept a machine of which the trust file pins only the code, as under `gec serve`.",
    ),
]


@app.command()
def recover(
    backup: Backup,
    to: New,
    trust: options.Trust,
    root_key: options.RootKey,
    reason: Annotated[str, Option(help="The reason for the recovery. Every later audit shows it.")],
    out: Out,
    share: Shares = None,
    typed: Typed = False,
    tpm: Tpm = None,
    secret: Secrets = None,
    days: Days = 365,
    unpinned: Unpinned = False,
    allow_simulated: options.AllowSimulated = False,
    as_json: options.Json = False,
) -> None:
    """
    Continue a lost kernel on a new machine, from an encrypted backup.

    The machine is attested before it gets the backup's key. If the command is interrupted, run it again.
    """
    with reporting(as_json) as report:
        from appliance.identity import successors
        from appliance.runtime.state_folder import StateFolder
        from attestation.verify import load_trust

        if not 0 < len(reason) <= MAX_REASON:
            raise Malformed(f"the reason must have 1 to {MAX_REASON} characters")
        reader, statement = successors.verify_backup(backup, load_trust(trust))
        key, old, folder = reader.open_key(read_key(share or [], typed)), reader.certificate, StateFolder(out)
        known = [folder.own_certificate()] if folder.certificate.exists() else []
        if any(each.log_id != old.log_id for each in known):
            raise AlreadyExists(f"{folder.certificate} is another kernel's; choose another folder")
        operator = _operator(old, trust, root_key, days, allow_simulated, unpinned, report)
        token, label = _NewMachine(to, operator, folder, tpm, read_secrets(secret or [])).certified(
            lambda found: successors.is_recovered_from(found, old, statement),
            lambda candidate: successors.recover(operator, candidate, backup, key, reason, known),
        )
        if not known:
            folder.save_certificate(reader.header.certificate)
        _report(
            report,
            "The log continues on the new machine. Every party and mandate is suspended, and all content is "
            "withheld; see docs/backups.md.",
            folder,
            token,
            _old_key_warnings(token, label, destroyed=False),
            backup_taken_at=statement.taken_at,
        )


@app.command()
def move(
    address: Annotated[str, Argument(metavar="HOST:PORT", help="The kernel to move.")],
    to: New,
    trust: options.Trust,
    root_key: options.RootKey,
    out: Out,
    approval_key: Annotated[
        Path | None,
        Option(metavar="PEM", help="The old kernel's private approval key. Required if it has a key store."),
    ] = None,
    tpm: Tpm = None,
    secret: Secrets = None,
    days: Days = 365,
    unpinned: Unpinned = False,
    allow_simulated: options.AllowSimulated = False,
    as_json: options.Json = False,
) -> None:
    """
    Move a running kernel to a new machine or image.

    The old kernel never serves again. Nothing is lost or suspended. Run it again if it is interrupted.
    """
    with reporting(as_json) as report:
        from appliance.custody.approvals import read_approval_private_key
        from appliance.identity import successors
        from appliance.runtime.state_folder import StateFolder
        from appliance.wire.address import Address

        if (source := Address.parse(address)) == Address.parse(to):
            raise Malformed("--to must be another address than the kernel's")
        if not (folder := StateFolder(out)).certificate.exists():
            raise Malformed(
                f"{folder.certificate} is missing; give the --out folder of the last enrolment, recovery or "
                "move, or copy that file from the kernel's state folder"
            )
        old = folder.kernel_certificate()
        operator = _operator(old, trust, root_key, days, allow_simulated, unpinned, report)
        approver = read_approval_private_key(approval_key) if approval_key else None
        token, label = _NewMachine(to, operator, folder, tpm, read_secrets(secret or [])).certified(
            lambda found: old.kernel_key in found.lineage[-2:] and any(h.move for h in found.succession[-1:]),
            lambda candidate: successors.move(
                operator, candidate, source, folder.read_certificate(), approver
            ),
        )
        folder.save_certificate(token)
        try:
            successors.decommission(source, operator, token)
            destroyed, warnings = True, []
        except Unavailable as error:
            destroyed = False
            warnings = [f"the old machine has not confirmed that it destroyed its keys: {error}"]
        warnings += _old_key_warnings(token, label, destroyed=destroyed)
        _report(report, "The kernel has moved.", folder, token, warnings, old_keys_destroyed=destroyed)


@dataclass(frozen=True)
class _NewMachine:
    address: str
    operator: "Operator"
    out: "StateFolder"
    tpm: str | None
    secrets: dict[str, bytes]

    def certified(
        self, is_successor: Callable[["Certificate"], bool], take_over: Callable[["RemoteCandidate"], str]
    ) -> tuple[str, str]:
        """
        Attests the machine and calls `take_over`, unless an earlier run has.

        Returns its certificate, and the old key's label if this run has found that key in its HSM token.
        """
        from appliance.host import disk
        from appliance.identity.remote_enrolment import connect_to_candidate
        from appliance.identity.successors import installed_successor
        from appliance.transparency.service import PUBLIC_KEY
        from appliance.wire.address import Address

        address, tpm_ids = Address.parse(self.address), [] if self.tpm is None else [self.tpm]
        disk.make_folder(self.out.path)
        if token := installed_successor(address, self.operator.trust, is_successor):
            return token, ""
        with connect_to_candidate(address, self.operator, rotate=False, tpm_ids=tpm_ids) as candidate:
            candidate.secrets, candidate.pin = self.secrets, ask_for_pin() if candidate.needs_pin else ""
            token = take_over(candidate)
            if candidate.transparency_key:
                disk.write_file(self.out.path / PUBLIC_KEY, candidate.transparency_key)
        return token, candidate.old_key_label


def _operator(
    old: "Certificate",
    trust: Path,
    root_key: Path,
    days: int,
    simulated: bool,
    unpinned: bool,
    report: Report,
) -> "Operator":
    from appliance.identity.enrolment import Operator
    from attestation.encoding.files import read_private_key
    from attestation.verify import load_trust

    return Operator(
        read_private_key(root_key),
        load_trust(trust),
        [each.key for each in old.publisher_keys],
        timedelta(days),
        simulated,
        warn=lambda warning: report.warn([warning]),
        succeeding=True,
        allow_unpinned_boot=unpinned,
    )


def _old_key_warnings(token: str, label: str, *, destroyed: bool) -> list[str]:
    """Tells the operator to delete the key that the new certificate retires, if that was in an HSM."""
    from attestation.records.identity.certificate import read_certificate

    if (certificate := read_certificate(token)).custody != "hsm":
        return []
    suffix = f".{number}" if (number := certificate.rotations - 1) else ""
    usual = f"gec-kia{suffix} unless hsm.key_label replaces gec-kia"
    key = f"the old kernel key, labelled {label or usual},"
    if destroyed:
        return [f"{key} is destroyed in the old machine's token; delete it from any replica or backup too"]
    # The old machine of a move may have destroyed the key without confirming it.
    is_known = label and not certificate.succession[-1].move
    return [
        f"{key} {'is still' if is_known else 'may still be'} in the HSM token, where it can sign a fork of "
        "the log; delete it and its copies with the HSM's own tools, and keep the keys that start with zb:"
    ]


def _report(
    report: Report, headline: str, out: "StateFolder", token: str, warnings: list[str], **more: object
) -> None:
    certificate = out.save_certificate(token)
    report.done(
        f"{headline} Add the new certificate to kernels in every trust file, and keep all earlier ones for "
        "audits. Give the public key to each transparency service and witness. Then take a backup.",
        kernel_id=certificate.kernel_key.fingerprint,
        entries=certificate.succession[-1].size,
        level=certificate.platform.level,
        simulated=certificate.platform.simulated,
        not_after=certificate.not_after,
        certificate=out.certificate,
        public_key=out.public_key,
        earlier_certificate=out.path / f"certificate.{len(certificate.succession) - 1}.jws",
        **more,
        **({"warnings": warnings} if report.as_json else {}),
    )
    report.warn(warnings)
