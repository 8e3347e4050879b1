"""The files in a kernel's state folder. None contains a private key, and none is trusted unverified."""

from pathlib import Path

from appliance.host import disk
from attestation.encoding import files, keys
from attestation.errors import FailedPrecondition
from attestation.records.identity.certificate import Certificate, read_certificate, verify_certificate


class StateFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.database = path / "ledger.db"
        self.zone_b = path / "zone-b.db"
        self.peer_nonces = path / "peer-nonces.db"
        self.all_databases = self.database, self.zone_b, self.peer_nonces
        self.snapshot = path / "snapshot.db"
        self.public_key = path / "kernel.pub.pem"
        self.next_key = path / "next-kernel.pub.pem"
        self.certificate = path / "certificate.jws"
        self.recovery = path / "recovery.jws"
        self.runtime_log = path / "runtime-log.json"
        self.tls_certificate = path / "tls.pem"
        self.issuer_key, self.issuer_chain = path / "issuer.pub.pem", path / "issuer-chain.pem"
        self.collateral = path / "collateral"
        self.shadow_approval = path / "shadow-approval.json"
        # This empty file records that the kernel has run with a key store.
        self.key_store_marker = path / "has-key-store"
        self.last_backup = path / "last-backup.json"
        # These exist while another machine's state awaits its certificate here, and after a move from here.
        self.arrival_marker, self.moved_marker = path / "arriving", path / "moved"
        # This is written before a move destroys the first key here, and `moved_marker` after the last one.
        self.leaving_marker = path / "leaving"

    def retired_key(self, rotations: int) -> Path:
        return self.path / f"kernel.{rotations}.pub.pem"

    def public_keys(self) -> list[Path]:
        return [*self.path.glob("kernel.*.pub.pem"), self.public_key]

    def databases(self) -> list[Path]:
        """
        Returns the database files, starting with the log. The others are created when the kernel first
        serves.
        """
        return [self.database, *filter(Path.exists, [self.zone_b, self.peer_nonces])]

    def identity(self) -> list[Path]:
        found = [
            *self.public_keys(),
            *self.path.glob("certificate.*.jws"),
            self.issuer_chain,
            self.key_store_marker,
            self.certificate,
        ]
        return [path for path in found if path.exists()]

    def require_initialized(self) -> None:
        if not self.database.exists():
            raise FailedPrecondition(
                f"{self.database} is missing; restore it, or run `gec init` for a new kernel"
            )

    def check_not_moved(self) -> None:
        if self.moved_marker.exists():
            raise FailedPrecondition("this kernel has moved to a new machine, and its key is destroyed")

    def check_not_leaving(self) -> None:
        """Fails once a move has begun to destroy this machine's keys, which must then not be restored."""
        self.check_not_moved()
        if self.leaving_marker.exists():
            raise FailedPrecondition(
                "this kernel has moved to a new machine, and was interrupted while it destroyed its keys; "
                "if it still starts, run `gec move` again, and then delete this machine with its disks"
            )

    def read_certificate(self) -> str:
        if not self.certificate.exists():
            raise FailedPrecondition(f"{self.certificate} is missing; run `gec enroll`")
        return files.read_token(self.certificate)

    def own_certificate(self) -> Certificate:
        """
        Returns the certificate, verified against the operator key that it contains.

        Nothing here establishes trust in that operator. Verifiers decide that, and the log pins the
        operator's key.
        """
        token = self.read_certificate()
        return verify_certificate(token, [read_certificate(token).operator_key.key])

    def kernel_certificate(self) -> Certificate:
        if (certificate := self.own_certificate()).shadow_of:
            raise FailedPrecondition("this kernel is a shadow, which has no log until it is promoted")
        return certificate

    def save_certificate(self, token: str) -> Certificate:
        """
        Stores a certificate and its public keys.

        Retired keys are written for the transparency service, which may still receive statements that they
        signed.
        """
        certificate = read_certificate(token)
        *retired, current = certificate.lineage
        if self.certificate.exists() and (earlier := self.own_certificate().kernel_key) in retired:
            disk.write_file(
                self.path / f"certificate.{retired.index(earlier)}.jws", f"{self.read_certificate()}\n"
            )
        disk.write_file(self.certificate, f"{token}\n")
        for rotations, key in enumerate(retired):
            disk.write_file(self.retired_key(rotations), keys.public_pem(key.key))
        disk.write_file(self.public_key, keys.public_pem(current.key))
        return certificate
