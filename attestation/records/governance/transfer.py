"""The transfer record, which two kernels sign when an object is transferred between them (SOV §9.1)."""

from datetime import datetime
from typing import Literal, Self

from msgspec import Struct

from attestation.encoding import jose, times
from attestation.encoding.digests import HexDigest
from attestation.encoding.ids import Uuid7
from attestation.encoding.keys import Jwk, Signer
from attestation.encoding.times import Time
from attestation.errors import VerificationError
from attestation.records.identity.certificate import verify_certificate

Side = Literal["outgoing", "incoming"]
TYP: dict[Side, str] = {"outgoing": "soos-gec-outgoing+jws", "incoming": "soos-gec-incoming+jws"}


class TransferRecord(Struct, frozen=True, forbid_unknown_fields=True):
    version: Literal[1]
    transition_id: Uuid7
    so_id: Uuid7
    # These are log ids, which stay the same if a key rotation or a failover happens during the transfer.
    from_log: HexDigest
    to_log: HexDigest
    dossier_sha256: HexDigest
    initiated_at: Time

    def may_be_stale(self, restored_at: datetime | None) -> bool:
        """
        Returns whether the destination may already have received the object, in entries lost in a restore.

        The transferred mandates and delegations are then suspended.
        """
        return restored_at is not None and self.initiated_at - restored_at <= times.CLOCK_SKEW


class Attestor(Struct, frozen=True, forbid_unknown_fields=True):
    """
    One kernel's signature on a transfer record, with the certificate that an auditor needs to verify it.
    """

    certificate: str
    signature: str

    @classmethod
    def of(cls, record: TransferRecord, side: Side, certificate: str, signer: Signer) -> Self:
        return cls(certificate, jose.sign_detached(record, signer, TYP[side]))

    def verify(self, record: TransferRecord, side: Side, operator: Jwk) -> None:
        certificate = verify_certificate(self.certificate, [operator.key])
        if certificate.shadow_of or certificate.log_id != (
            record.from_log if side == "outgoing" else record.to_log
        ):
            raise VerificationError(
                f"the {side} signature is not from the kernel that the transfer record specifies"
            )
        jose.attach(self.signature, record, f"the {side} kernel's transfer record").verify(
            certificate.kernel_key.key, TYP[side]
        )
