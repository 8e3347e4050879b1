"""Enrols an image or promotes a shadow over the network, from the machine that has the root key."""

import secrets
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

import grpc
from google.protobuf.message import Message

from appliance.client import connection
from appliance.client.pinning import NONCE_BYTES
from appliance.custody.export.move_approval import Destination
from appliance.identity.enrolment import Application, Operator
from appliance.wire import attestation_pb2, enrolment_pb2
from appliance.wire.address import Address
from attestation.appraisal.platform import unpinned_pcrs
from attestation.appraisal.tpm import tpm_id
from attestation.encoding import canonical
from attestation.errors import VerificationError, checking
from attestation.records.identity.certificate import TPM_ONLY_LEVEL, Platform, read_certificate
from attestation.records.identity.evidence import Evidence, channel_binding
from attestation.records.identity.recovery import RecoveryRequest

# The apply timeout is long because a key rotation first reads the entire log.
TIMEOUT_SECONDS, APPLY_SECONDS = 60, 3600


class RemoteCandidate:
    """
    A `Candidate` on a remote machine.

    The constructor attests that machine, because it may be sent secrets.
    """

    def __init__(
        self,
        channel: grpc.Channel,
        tls_key_hash: str,
        operator: Operator,
        rotate: bool,
        tpm_ids: Collection[str],
    ) -> None:
        self._channel, self._audience, self._operator, self._rotate = channel, tls_key_hash, operator, rotate
        self.pin = self.transparency_key = self.recovery = self.old_key_label = ""
        self.secrets: dict[str, bytes] = {}
        self.rehearsing = self.accept_missing_keys = False
        nonce = secrets.token_bytes(NONCE_BYTES)
        reply = connection.call_unsigned(
            channel, attestation_pb2.IntroduceRequest(nonce=nonce), TIMEOUT_SECONDS
        )
        self.needs_pin: bool = reply.needs_pin
        self.needs_secrets: list[str] = list(reply.needs_secrets)
        with checking("the appliance"):
            self._platform = canonical.decode(reply.platform_json, Platform, "its platform")
            evidence = Evidence.from_cmw(canonical.parse_object(reply.evidence_json, "its evidence"))
            found, level = operator.appraise(
                self, evidence, channel_binding(nonce, tls_key_hash), datetime.now(UTC)
            )
            # Promotion skips this check, because no PIN is sent to a shadow.
            exempt = operator.promoting or operator.allow_unpinned_boot
            if not exempt and (missing := unpinned_pcrs(found.reference)):
                otherwise = ", or give --allow-unpinned-boot" if operator.succeeding else ""
                raise VerificationError(
                    f"the trust file does not pin {', '.join(missing)}; list it under images{otherwise}"
                )
        self._identify(tpm_ids, required=level == TPM_ONLY_LEVEL and not found.simulated)

    def _identify(self, expected_ids: Collection[str], *, required: bool) -> None:
        """
        Checks that the machine has the expected TPM.

        Without a TEE, anyone who has a TPM from a trusted manufacturer could extend the same values into its
        PCRs.
        """
        found = tpm_id(self._platform)
        for expected in set(expected_ids) - {found}:
            raise VerificationError(f"the appliance has the TPM {found}, but {expected} is expected")
        listed = {tpm_id(each.platform) for each in self._operator.trust.kernels}
        if required and not expected_ids and found not in listed:
            raise VerificationError(
                "below level 3, evidence does not show that this is your machine; "
                "give --tpm with the id that its console shows"
            )

    def describe(self) -> Platform:
        return self._platform

    def apply(self, nonce: bytes) -> Application:
        reply = self._call(
            enrolment_pb2.ApplyRequest(
                nonce=nonce,
                pin=self.pin,
                secrets=self.secrets,
                rotate=self._rotate,
                promote=self._operator.promoting,
                rehearse=self.rehearsing,
                recovery=self.recovery,
                shadow=self._operator.shadow_of is not None,
                accept_missing_keys=self.accept_missing_keys,
            ),
            APPLY_SECONDS,
        )
        self.transparency_key = reply.transparency_key
        return canonical.decode(reply.application_json, Application, "the application")

    def activate(self, credential: bytes, seed: bytes) -> bytes:
        return connection.activate(self._channel, TIMEOUT_SECONDS, credential, seed)

    def install(self, certificate: str) -> None:
        operator = self._operator
        approval = operator.approve_shadow(read_certificate(certificate)) if operator.approval_key else ""
        request = enrolment_pb2.InstallRequest(certificate=certificate, shadow_approval=approval)
        self._call(request, APPLY_SECONDS)

    def prepare(self, predecessor: str) -> Destination:
        request = enrolment_pb2.PrepareSuccessorRequest(
            certificate=predecessor, pin=self.pin, secrets=self.secrets
        )
        reply = self._call(request, TIMEOUT_SECONDS)
        self.old_key_label = reply.old_key_label
        return canonical.decode(reply.destination_json, Destination, "the new machine's description")

    def deliver(self, content_key: bytes, chunks: Iterable[bytes]) -> RecoveryRequest:
        first = enrolment_pb2.DeliverStateRequest(content_key=content_key)
        rest = (enrolment_pb2.DeliverStateRequest(chunk=each) for each in chunks)
        reply = connection.upload_signed(self._operator.root_key, self._audience, self._channel, first, rest)
        return RecoveryRequest.parse(reply.recovery_request)

    def _call(self, request: Message, timeout: float) -> Any:
        return connection.call_signed(
            self._operator.root_key, self._audience, self._channel, request, timeout
        )


@contextmanager
def connect_to_candidate(
    address: Address, operator: Operator, *, rotate: bool, tpm_ids: Collection[str] = ()
) -> Iterator[RemoteCandidate]:
    """Connects to a waiting appliance and attests it. Its TPM's id must equal every value in `tpm_ids`."""
    channel, offered = connection.open_channel(address, TIMEOUT_SECONDS)
    with channel:
        yield RemoteCandidate(channel, offered.key_hash, operator, rotate, tpm_ids)
