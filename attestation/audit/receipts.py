"""Matches each receipt in a package with the entry or checkpoint that it covers."""

from collections.abc import Iterable, MutableMapping

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from attestation.appraisal.trust import Trust
from attestation.audit.package import RECEIPTS, Package
from attestation.audit.store import Store
from attestation.encoding import canonical
from attestation.errors import VerificationError, checking
from attestation.records.log.registration import ReceiptLine, Service
from attestation.records.log.statement import Signed

_Lines = tuple[tuple[int, ReceiptLine], ...]


class Receipts:
    """A streaming check of receipts.jsonl. Lines that it has read ahead wait in a temporary table."""

    verified: int = 0
    _uncovered: int = 0

    def __init__(self, package: Package, trust: Trust, store: Store) -> None:
        # The services that registered the last record checked, and its unverified cosignature.
        self.services: list[Service] = []
        self.cosignature: str | None = None
        self._trusted = trust.transparency_services
        self._lines = package.lines(RECEIPTS)
        self._unclaimed: MutableMapping[str, _Lines] = Store().table("receipts", str, _Lines)
        self._last: Signed | None = None
        self._is_new = True
        store.keep(self)

    def check_covers(self, signed: Signed, key: Ed25519PublicKey, *, is_new: bool = True) -> None:
        """
        Verifies the receipts for an entry or checkpoint.

        The entries of a batch come directly before their checkpoint and share its receipt. A record that
        an earlier audit has verified is not new, and is not counted again.
        """
        if (signed := signed.batch or signed) == self._last:
            return
        self._last, self._is_new, name = signed, is_new, signed.statement_hash.hex()
        while name not in self._unclaimed and self._read():
            pass
        while self._read() == name:
            pass
        self.services, self.cosignature = self._claim(signed, key, is_new)
        if not self.services:
            if not any(service.checkpoints_only for service in self._trusted):
                raise VerificationError("no receipt of a trusted transparency service covers this record")
            self._uncovered += is_new

    def finish(self, last: Signed, key: Ed25519PublicKey, records: Iterable[tuple[Signed, bool]]) -> None:
        """
        Checks the remaining receipts after the `last` checkpoint.

        `records` has each record and whether it is new, and is read only if lines were out of order.
        """
        while self._read():
            pass
        services, cosignature = self._claim(last, key, self._is_new)
        self.services, self.cosignature = [*self.services, *services], cosignature or self.cosignature
        for signed, is_new in records if self._unclaimed else ():
            self._claim(signed.batch or signed, key, is_new)
        if self._unclaimed:
            number = min(number for found in self._unclaimed.values() for number, _ in found)
            raise VerificationError(
                f"{RECEIPTS} line {number}: the receipt is for a record that is not in the package"
            )
        if self._uncovered and not any(service.checkpoints_only for service in self.services):
            raise VerificationError(
                f"{self._uncovered} records have no receipt, and no trusted service with checkpoints_only "
                "has registered the last checkpoint"
            )

    def _read(self) -> str | None:
        for number, text in self._lines:
            with checking(f"{RECEIPTS} line {number}"):
                line = canonical.decode(text, ReceiptLine, "the line")
            name = line.statement_sha256
            self._unclaimed[name] = *self._unclaimed.get(name, ()), (number, line)
            return name
        return None

    def _claim(self, signed: Signed, key: Ed25519PublicKey, is_new: bool) -> tuple[list[Service], str | None]:
        services, cosignature = [], None
        for number, line in self._unclaimed.pop(signed.statement_hash.hex(), ()):
            cosignature = line.cosignature or cosignature
            named = [service for service in self._trusted if line.service in (None, service.id)]
            with checking(f"{RECEIPTS} line {number}"):
                services += _first_to_verify(named, line, signed, key)
        self.verified += len(services) if is_new else 0
        return services, cosignature


def _first_to_verify(
    services: list[Service], line: ReceiptLine, signed: Signed, key: Ed25519PublicKey
) -> list[Service]:
    for service in services:
        try:
            service.check(line.registration, signed, key)
        except VerificationError:
            if service is services[-1]:
                raise
        else:
            return [service]
    return []
