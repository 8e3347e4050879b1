"""The signed report in which a shadow tells the primary its progress, and the table that holds it."""

from typing import Literal, Self

from msgspec import Struct

from appliance.cluster.key_messages import SIGNATURE_BYTES, Number
from appliance.cluster.key_tables import MAX_REQUESTS, MAX_ROW_BYTES, guarded
from appliance.host.database import Server
from appliance.ledger.seal import is_signed
from attestation.encoding import canonical
from attestation.encoding.digests import HexDigest
from attestation.encoding.keys import Signer
from attestation.encoding.times import Time
from attestation.errors import VerificationError
from attestation.records.identity.certificate import Certificate, verify_certificate

PREFIX = b"soos-gec shadow report 1\x00"

_TABLE = "CREATE TABLE IF NOT EXISTS shadow_reports (shadow TEXT PRIMARY KEY, report BLOB NOT NULL)"
_REPORTS = "SELECT report FROM shadow_reports WHERE length(report) <= ? ORDER BY shadow LIMIT ?"
_PUBLISH = """
    INSERT INTO shadow_reports VALUES (%s, %s) ON CONFLICT (shadow) DO UPDATE SET report = excluded.report
"""


class KeyProgress(Struct, frozen=True, forbid_unknown_fields=True):
    """The state of a shadow that has received a copy of all keys, and every message since."""

    # The fingerprint of the run key that signed those messages.
    run_key: HexDigest
    # The number of the last message that the shadow has applied.
    position: Number
    # For each key that a message up to this number destroyed, the receiving key is destroyed too.
    erased_through: Number
    # The number of keys that the shadow keeps although an incomplete copy lacked them.
    surplus: Number


class ShadowReport(Struct, frozen=True, forbid_unknown_fields=True):
    version: Literal[1]
    certificate: str
    reported_at: Time
    # The number of entries that the shadow has verified.
    log_size: Number
    keys: KeyProgress | None

    def signed(self, kernel_key: Signer) -> bytes:
        return kernel_key.sign(PREFIX + (body := canonical.encode(self))) + body

    @classmethod
    def verified(cls, stored: bytes, primary: Certificate) -> tuple[Self, Certificate]:
        """Returns a report and its shadow's certificate, or raises `VerificationError` or `Malformed`."""
        signature, body = stored[:SIGNATURE_BYTES], stored[SIGNATURE_BYTES:]
        report = canonical.decode(body, cls, "the shadow's report")
        shadow = verify_certificate(report.certificate, [primary.operator_key.key])
        if shadow.shadow_of != primary.lineage[0]:
            raise VerificationError("the report is not from a shadow of this log")
        if not is_signed(shadow.kernel_key, signature, PREFIX + body):
            raise VerificationError("the shadow has not signed the report")
        return report, shadow


class ReportTable:
    """Holds each shadow's last report, unverified. Every method raises `Unavailable` for a failure."""

    def __init__(self, server: Server) -> None:
        self._session = server.session()

    def read(self) -> list[bytes]:
        """Returns the reports. Only the primary calls it, because it creates the table if that is missing."""
        with guarded():
            if not self._exists():
                with self._session.transaction() as connection:
                    connection.execute(_TABLE)
            return [report for (report,) in self._session.query(_REPORTS, (MAX_ROW_BYTES, MAX_REQUESTS))]

    def publish(self, report: bytes) -> None:
        """Stores this shadow's report. A primary of an earlier release has no table, and gets none."""
        with guarded():
            if self._exists():
                with self._session.unfenced() as connection:
                    connection.execute(_PUBLISH, (self._session.writer, report))

    def close(self) -> None:
        self._session.close()

    def _exists(self) -> bool:
        return bool(self._session.query("SELECT to_regclass('shadow_reports') IS NOT NULL")[0][0])
