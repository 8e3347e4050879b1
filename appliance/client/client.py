"""The synchronous client, which calls a kernel with one party's key."""

from collections.abc import Callable
from datetime import datetime
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

from appliance.client import results
from appliance.client.archive.calls import Archive
from appliance.client.backups.calls import Backups
from appliance.client.calls.administration import AdministrationCalls
from appliance.client.calls.objects import ObjectCalls
from appliance.client.connection import Connection
from appliance.client.escalations import Escalations
from appliance.client.export import export_after, start_after, write_package
from appliance.client.groups import Groups
from appliance.client.inspections import Inspections
from appliance.client.instructions import Instructions
from appliance.client.mandates import Mandates
from appliance.client.outcomes import require_outcome
from appliance.client.party_keys import PartyKeys, RegisteredParty, read_party
from appliance.client.passports import Passports
from appliance.client.pauses import Pauses
from appliance.client.results import (
    SessionStatus,
)
from appliance.client.session import Session
from appliance.client.sign_in import SignIn
from appliance.client.transactions import Transactions
from appliance.client.upstreams import Upstreams
from appliance.client.web_certificate import WebCertificate
from appliance.wire import (
    audit_pb2,
    governance_pb2,
    registry_pb2,
    session_pb2,
)
from appliance.wire.address import Address
from attestation.appraisal.kernel import AttestedKernel
from attestation.appraisal.trust import Trust
from attestation.encoding import canonical
from attestation.encoding.files import FilePath
from attestation.encoding.keys import Signer
from attestation.errors import Malformed
from attestation.records.log.extract import Coverage


class Client(AdministrationCalls, ObjectCalls):
    """
    A connection to an attested kernel, on which every call is signed with one party's key.

    The constructor attests the kernel and pins its TLS key. It raises `VerificationError` if the kernel's
    evidence does not satisfy `trust`, and `Unavailable` if the kernel is unreachable. The client is
    thread-safe, and is a context manager that closes the connection on exit.

    - `address` is the kernel's gRPC address, as HOST:PORT. For a cluster, list every kernel's address,
      separated by commas, and the client finds the kernel that is serving.
    - `trust` comes from `load_trust`.
    - `key` comes from `read_private_key`, or is any other `Signer`, such as a key in an HSM.
    - `allow_simulated` accepts a kernel that runs on simulated hardware.
    - `timeout` is the number of seconds to wait for a reply, and for an unavailable kernel to return.
    - `on_record` is called for each reply that refers to a log entry, before the call returns or raises. It
      receives a *reply record*: one line of JSON with the kernel's signed proof, already verified, that the
      entry is in the log. If you keep these records, `verify_audit` can detect a log that omits the entry.
    - `streaming` sends the transitions of all threads on one gRPC stream, which reduces the kernel's load.
    - `allow_stale` lets revocations and other calls that only withdraw authority reach a kernel whose time is
      wrong, as after a long downtime. Attestation then skips only the check that the kernel's manifest is
      recent. While the manifest is not recent, every other call raises `VerificationError`, and so does
      reading `Client.kernel`.

    Further calls are grouped in the attributes `mandates`, `escalations`, `inspections`, `transactions`,
    `passports`, `upstreams`, `web_certificate`, `keys`, `instructions`, `groups`, `pauses`, `sign_in`,
    `backups` and `archive`.

    Any call can raise a subclass of `GecError`, such as `Malformed` for an invalid argument, `Forbidden` if
    the caller lacks the required role, or `NotFound`. If the kernel is unavailable, the client waits for it,
    attests it again and resends the call once. If the call still raises `Unavailable`, the change that it
    requested may or may not have taken effect.
    """

    def __init__(
        self,
        address: str,
        trust: Trust,
        key: Signer,
        *,
        allow_simulated: bool = False,
        timeout: float = 30,
        on_record: Callable[[str], object] | None = None,
        streaming: bool = False,
        allow_stale: bool = False,
    ) -> None:
        if not isinstance(trust, Trust) or not isinstance(key, Signer):
            raise TypeError(
                "trust must come from load_trust(path), and key from read_private_key(path) or an HSM"
            )
        self._key = key
        self._connection = Connection(
            [Address.parse(each.strip()) for each in address.split(",")],
            trust,
            key,
            allow_simulated,
            timeout,
            on_record,
            streaming,
            allow_stale,
        )
        self._call = self._connection.call
        self.mandates = Mandates(self._connection, key)
        self.groups = Groups(self._connection)
        self.sign_in = SignIn(self._connection)
        self.pauses = Pauses(self._connection)
        self.instructions = Instructions(self._connection, key, lambda: self.party_id)
        self.inspections = Inspections(self._connection)
        self.transactions = Transactions(self._connection)
        self.passports = Passports(self._connection, key)
        self.backups = Backups(self._connection)
        self.upstreams = Upstreams(self._connection)
        self.archive = Archive(self._connection, key, trust, allow_simulated)
        self.web_certificate = WebCertificate(self._connection)
        self.keys = PartyKeys(self._connection, key, lambda: self.party_id)
        self.escalations = Escalations(self._connection, key, lambda: self.party_id)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Closes the connection. Later calls raise `FailedPrecondition`."""
        self._connection.close()

    @property
    def kernel(self) -> AttestedKernel:
        """The kernel's identity and level, as established by the most recent attestation."""
        return self._connection.fresh_kernel

    @cached_property
    def party_id(self) -> str:
        """The id of the party that is registered with this client's key. It is fetched on first use."""
        # Some withdrawals are signed with this id, and a key's party never changes.
        return str(self._call(registry_pb2.GetCallerRequest(), withdraws=True).party_id)

    def list_types(self) -> list[str]:
        """Returns the declaration of each registered object type, as JSON text."""
        return [reply.declaration_json for reply in self._connection.stream(registry_pb2.ListTypesRequest())]

    def list_parties(self) -> list[RegisteredParty]:
        """Returns all parties to an operator or an auditor, and to any other party only its own entry."""
        return [read_party(reply) for reply in self._connection.stream(registry_pb2.ListPartiesRequest())]

    # For agents.

    def open_session(self, mandate: str, *, endorsed_eod_id: str | None = None) -> Session:
        """
        Opens a session under a mandate that the calling agent holds.

        The mandate must be bound, which means that the kernel has recorded it. `Mandates.issue`,
        `Mandates.delegate` and `Client.bind_mandate` each bind a mandate.

        `endorsed_eod_id` comes from `Mandates.endorse`, and is required if the agent was registered with
        `agent_class=3`. Raises `Denied` if the kernel does not accept the mandate or the endorsement.
        """
        reply = self._call(
            governance_pb2.OpenSessionRequest(mandate_jwt=mandate, endorsed_eod_id=endorsed_eod_id)
        )
        require_outcome(reply, "session")
        return Session(self._connection, self._key, mandate, reply.session)

    def resume_session(self, mandate: str, session_id: str) -> Session:
        """Returns an existing session, such as one that another process opened under `mandate`."""
        status = self._call(session_pb2.GetSessionRequest(session_id=session_id)).status
        return Session(self._connection, self._key, mandate, status.session, status.step_sequence)

    # For an object's principal, designees and agents, and for auditors.

    def get_session(self, session_id: str) -> SessionStatus:
        """Returns the status of an open or closed session."""
        return results.read_session(self._call(session_pb2.GetSessionRequest(session_id=session_id)).status)

    # For auditors and operators.

    def export_audit(
        self,
        folder: FilePath,
        *,
        so_id: str | None = None,
        session_id: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        with_nonces: bool = False,
        after: int | FilePath | None = None,
        with_sign_ins: bool = False,
        compress: bool = False,
    ) -> int:
        """
        Writes an audit package to `folder`, and returns the number of entries in it.

        By default, the package contains the complete log. To export part of the log, pass `so_id`,
        `session_id`, or a period from `since` (inclusive) to `until` (exclusive). `with_nonces` adds the
        nonces of transactions with other kernels, which lets `reconcile` recompute each transaction's id. It
        is not allowed in an export of a part.

        `after` continues an earlier export, so that the package has only the later entries. It is the path of
        that package, an archive or a verifier's saved state, or a number of entries. It is not allowed in an
        export of a part. A kernel of an earlier release sends its complete log instead. Raises
        `FailedPrecondition` if the log has fewer entries than that number, or does not contain the entries at
        that path, for example after a restore.

        `with_sign_ins` adds the ID tokens of the package's company sign-ins, which are personal data. An
        audit needs them to check those sign-ins. It can be combined with any other option.

        With `compress`, the package is a zip, and `folder` is the path of that new file.

        The caller must be an auditor, a regulator or an operator, and the kernel logs the export. Raises
        `AlreadyExists` if the folder is not empty or the zip exists, and `Unavailable` if it cannot be
        written.
        """
        named = {"so_id": so_id, "session_id": session_id, "since": since, "until": until}
        given: dict[str, Any] = {name: value for name, value in named.items() if value is not None}
        connection, path = self._connection, Path(folder)
        if after is not None:
            if given:
                raise Malformed("an export that continues an earlier one cannot select a part")
            return export_after(
                connection,
                path,
                start_after(connection, after),
                with_nonces=with_nonces,
                with_sign_ins=with_sign_ins,
                compress=compress,
            )
        if given:
            canonical.convert(given, Coverage, "the export")
        request = audit_pb2.ExportAuditRequest(**given, with_nonces=with_nonces, with_sign_ins=with_sign_ins)
        return write_package(
            path, partial(connection.stream, request), is_part=bool(given), compress=compress
        )
