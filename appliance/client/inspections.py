"""The audit calls that return individual records instead of an audit package."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

from appliance.client.connection import Connection
from appliance.client.results import Entry, read_entry
from appliance.wire import audit_pb2 as wire
from attestation.encoding import canonical
from attestation.errors import VerificationError, checking
from attestation.records.exchange.acd_history import HistoryRecord, HistoryScope
from attestation.records.governance.bundle import Bundle
from attestation.records.log.session_block import SessionProof


class Inspections:
    """
    The calls with which auditors and regulators inspect a kernel, available as `Client.inspections`.

    The kernel logs each call. A `session` argument is either a session's id or the `acd_session_id` from one
    of its Agent Compliance Disclosure (ACD) Records.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def disclosure(self, session: str | None = None, *, or_history: bool = False) -> str:
        """
        Returns a fresh ACD Record of an open session, as JSON text.

        By default, the record is for the session that the operator has designated. With `or_history`, a
        `session` that has closed gives the same result as `history`, instead of `FailedPrecondition`.
        """
        reply = self._connection.call(wire.QueryDisclosureRequest(session=session, or_history=or_history))
        return self._verified(reply.history_json) if reply.history_json else str(reply.record_json)

    def history(
        self,
        *,
        at: datetime | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        session: str | None = None,
    ) -> str:
        """
        Returns a *disclosure history* as JSON text.

        This is the kernel's signed statement of which key, conformance level, policy bundle and legal
        declarations applied in the past.

        Pass the time `at`, a period from `since` (inclusive) to `until` (exclusive), or an open or closed
        `session`. Check the text offline with `verify_disclosure_history`. A resource provider does not
        accept it in place of an ACD Record.

        Raises `NotFound` if the session is unknown or the log starts later, and `FailedPrecondition` if the
        time is in the future or the period has too many changes.
        """
        named = {"at": at, "since": since, "until": until, "session_id": session}
        given: dict[str, Any] = {name: value for name, value in named.items() if value is not None}
        canonical.convert(given, HistoryScope, "the query")
        return self._verified(self._connection.call(wire.QueryDisclosureHistoryRequest(**given)).history_json)

    def entries(self, session: str) -> Iterator[Entry]:
        """Returns the log entries of a session."""
        return (
            read_entry(reply.entry)
            for reply in self._connection.stream(wire.ReadSessionRequest(session=session))
        )

    def cap_profile(self, cap_profile_hash: str) -> str:
        """
        Returns the JSON text of the current or an earlier policy bundle, given its hash.

        Raises `VerificationError` if the bundle that the kernel returns does not have that hash.
        """
        text = str(
            self._connection.call(wire.GetCapProfileRequest(cap_profile_hash=cap_profile_hash)).bundle_json
        )
        with checking("the kernel's reply"):
            if canonical.decode(text, Bundle, "the bundle").profile.hash != cap_profile_hash:
                raise VerificationError("the policy bundle does not have the requested hash")
        return text

    def proof(self, log_index: int) -> str:
        """
        Returns a proof that an entry of a closed session is included in its Session Block.

        A Session Block is the kernel's signed hash of a closed session's entries. The proof is JSON text,
        which you can keep and check offline with `verify_session_proof`. This method verifies it first, and
        raises `VerificationError` if it is invalid.
        """
        text = str(self._connection.call(wire.ProveEntryRequest(log_index=log_index)).proof_json)
        with checking("the kernel's reply"):
            entry, _ = canonical.decode(text, SessionProof, "the proof").verify(
                self._connection.kernel.certificate.lineage
            )
            if entry.header.log_index != log_index:
                raise VerificationError("the proof is for a different log entry")
        return text

    def _verified(self, history: str) -> str:
        with checking("the kernel's reply"):
            HistoryRecord.verified(history, self._connection.kernel.certificate.lineage)
        return history
