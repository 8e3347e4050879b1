"""Access to the TPM: its endorsement key, an attestation key, PCRs and quotes."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from typing import Any

from tpm2_pytss import ESAPI, TCTILdr, TSS2_Exception
from tpm2_pytss.constants import ESYS_TR, TPM2_ALG, TPM2_CAP, TPM2_RC, TPM2_RH, TPM2_SE, TPM2_ST
from tpm2_pytss.types import (
    TPM2B_ENCRYPTED_SECRET,
    TPM2B_ID_OBJECT,
    TPM2B_PUBLIC,
    TPM2B_SENSITIVE_CREATE,
    TPML_DIGEST_VALUES,
    TPMT_HA,
    TPMT_PUBLIC,
    TPMT_SIG_SCHEME,
    TPMT_SYM_DEF,
    TPMT_TK_HASHCHECK,
    TPMU_HA,
)
from tpm2_pytss.utils import NoSuchIndex, NVReadEK, create_ek_template

from appliance.custody import swtpm
from appliance.custody.settings import TpmSettings
from attestation.encoding import der
from attestation.errors import FailedPrecondition, Malformed, Unavailable, checking
from attestation.platforms.certificates import leaf_first
from attestation.platforms.quote import ATTESTATION_KEY
from attestation.platforms.tpm_structures import NO_DA, USER_WITH_AUTH

AK_HANDLES = {"own": 0x81018001, "gce": 0x81018002, "azure": 0x81000003}
GCE_AK_CERTIFICATE, GCE_AK_TEMPLATE = 0x01C10000, 0x01C10001
EK_KIND, EK_HANDLE = "EK-RSA2048", 0x81010001
# PCR 10 is excluded because the operating system's own measurements can change it at any time.
QUOTED_PCRS = (*range(10), *range(11, 16))
# The TPM's vendor string property, for which tpm2-pytss has no constant, and swtpm's value for it.
VENDOR_STRING_1, SOFTWARE_VENDOR = 0x106, int.from_bytes(b"SW  ")


class TpmConnection:
    """One connection to the TPM. The objects and sessions that it loads are flushed when it closes."""

    def __init__(self, esapi: Any, loaded: ExitStack, key_handle: int) -> None:
        self.esapi = esapi
        self._loaded = loaded
        self._key_handle = key_handle

    def keep(self, handle: Any) -> Any:
        self._loaded.callback(self.esapi.flush_context, handle)
        return handle

    def primary(self, template: Any, hierarchy: Any = ESYS_TR.ENDORSEMENT) -> Any:
        return self.keep(self.esapi.create_primary(TPM2B_SENSITIVE_CREATE(), template, hierarchy)[0])

    def session(self, kind: Any = TPM2_SE.POLICY, salted_by: Any = None) -> Any:
        """Starts a session. A salted session can encrypt a parameter that is sent to or from the TPM."""
        plain = salted_by is None
        cipher = TPMT_SYM_DEF(algorithm=TPM2_ALG.NULL) if plain else TPMT_SYM_DEF.parse("aes128cfb")
        key = ESYS_TR.NONE if plain else salted_by
        return self.keep(self.esapi.start_auth_session(key, ESYS_TR.NONE, kind, cipher, TPM2_ALG.SHA256))

    def has(self, handle: int) -> bool:
        _, found = self.esapi.get_capability(TPM2_CAP.HANDLES, handle, 1)
        return handle in list(found.data.handles)

    def read_index(self, index: int, what: str) -> bytes:
        if not self.has(index):
            raise Unavailable(f"the TPM has no {what} at NV index {index:#010x}")
        return bytes(NVReadEK(self.esapi, ESYS_TR.OWNER)(index))

    def attestation_key(self) -> Any:
        if not self.has(self._key_handle):
            raise FailedPrecondition(
                f"the TPM has no attestation key at {self._key_handle:#x}; run `gec init`"
            )
        return self.esapi.tr_from_tpmpublic(self._key_handle)

    def sign(self, key: Any, digest: bytes, session: Any = ESYS_TR.PASSWORD) -> Any:
        """Signs with an unrestricted key, using that key's own signature scheme."""
        no_ticket = TPMT_TK_HASHCHECK(tag=TPM2_ST.HASHCHECK, hierarchy=TPM2_RH.NULL)
        return self.esapi.sign(
            key, digest, TPMT_SIG_SCHEME(scheme=TPM2_ALG.NULL), no_ticket, session1=session
        )

    def public_area(self, handle: Any) -> bytes:
        return bytes(self.esapi.read_public(handle)[0].publicArea.marshal())

    def read_pcrs(self, indices: Iterable[int]) -> dict[int, bytes]:
        """Reads PCRs in batches of eight, which is the most that a TPM returns per call."""
        wanted, values = sorted(indices), []
        for start in range(0, len(wanted), 8):
            values += [bytes(each) for each in self.esapi.pcr_read(selection(wanted[start : start + 8]))[2]]
        if len(values) != len(wanted):
            raise Unavailable("the TPM has no active SHA-256 bank")
        return dict(zip(wanted, values, strict=True))


class Tpm:
    """Thread-safe access to the TPM. No method leaves a transient object or session loaded."""

    def __init__(self, settings: TpmSettings) -> None:
        self.settings = settings
        self._key_handle = AK_HANDLES[settings.attestation_key]
        self._lock = threading.Lock()

    @property
    def is_device(self) -> bool:
        return self.settings.tcti.startswith("device")

    def is_simulated(self) -> bool:
        with self.connected() as tpm:
            _, found = tpm.esapi.get_capability(TPM2_CAP.TPM_PROPERTIES, VENDOR_STRING_1, 1)
            vendor = int(found.data.tpmProperties[0].value)
        return vendor == SOFTWARE_VENDOR or not self.is_device

    def configured_ek_chain(self) -> list[bytes]:
        """Returns the certificate in `tpm.ek_certificate`, followed by any issuers in the same file."""
        if (path := self.settings.ek_certificate) is None:
            return []
        blocks = der.read_all(path)
        with checking(str(path), Malformed):
            return [each.der for each in leaf_first(blocks)]

    def ek_certificate(self) -> bytes:
        if self.settings.ek_certificate:
            return self.configured_ek_chain()[0]
        with self.connected() as tpm:
            certificate, _ = _ek_template(tpm)
        if certificate is None:
            raise Unavailable(
                "the TPM holds no RSA 2048 EK certificate; give one as tpm.ek_certificate, "
                "or on Google Cloud or Azure set tpm.attestation_key"
            )
        return bytes(certificate)

    def ak_certificate(self) -> bytes:
        with self.connected() as tpm:
            return tpm.read_index(GCE_AK_CERTIFICATE, "AK certificate from Google")

    def create_attestation_key(self) -> None:
        """Creates and persists the attestation key, unless one already exists."""
        with self.connected() as tpm:
            if not tpm.has(self._key_handle):
                key = tpm.primary(self._attestation_template(tpm))
                tpm.esapi.evict_control(ESYS_TR.OWNER, key, self._key_handle)

    def attestation_key(self) -> bytes:
        """Returns the attestation key's TPMT_PUBLIC."""
        with self.connected() as tpm:
            return tpm.public_area(tpm.attestation_key())

    def activate_credential(self, credential: bytes, seed: bytes) -> bytes:
        """
        Returns the secret in a credential.

        The result is empty unless this TPM holds both the endorsement key and the attestation key that the
        credential specifies.
        """
        with self.connected() as tpm:
            for endorsement_key in _endorsement_keys(tpm):
                tpm.esapi.policy_secret(ESYS_TR.ENDORSEMENT, session := tpm.session(), expiration=0)
                keys = tpm.attestation_key(), endorsement_key
                blobs = TPM2B_ID_OBJECT(credential), TPM2B_ENCRYPTED_SECRET(seed)
                try:
                    return bytes(tpm.esapi.activate_credential(*keys, *blobs, session2=session))
                except TSS2_Exception as error:
                    if not is_refusal(error):
                        raise
        return b""

    def read_pcrs(self, indices: Iterable[int]) -> dict[int, bytes]:
        with self.connected() as tpm:
            return tpm.read_pcrs(indices)

    def read_pcr(self, index: int) -> bytes:
        return self.read_pcrs([index])[index]

    def uptime(self) -> timedelta:
        """Returns the time since the TPM started. Unlike the TPM's clock, no command can set it."""
        with self.connected() as tpm:
            return timedelta(milliseconds=int(tpm.esapi.read_clock().time))

    def extend(self, index: int, digest: bytes) -> None:
        values = TPML_DIGEST_VALUES([TPMT_HA(hashAlg=TPM2_ALG.SHA256, digest=TPMU_HA(sha256=digest))])
        with self.connected() as tpm:
            tpm.esapi.pcr_extend(ESYS_TR(index), values)

    def quote(self, qualifying_data: bytes) -> tuple[bytes, bytes, dict[int, bytes]]:
        """Returns the quote's TPMS_ATTEST, its TPMT_SIGNATURE and the PCR values."""
        with self.connected() as tpm:
            quoted, signature = tpm.esapi.quote(
                tpm.attestation_key(), selection(QUOTED_PCRS), qualifying_data
            )
            return bytes(quoted), bytes(signature.marshal()), tpm.read_pcrs(QUOTED_PCRS)

    @contextmanager
    def connected(self) -> Iterator[TpmConnection]:
        """
        Opens a new connection for each use, because an ESAPI context rejects all commands after an I/O error.
        """
        name, _, options = self.settings.tcti.partition(":")
        try:
            with (
                self._lock,
                TCTILdr(name, options or None) as tcti,
                ESAPI(tcti) as esapi,
                ExitStack() as loaded,
            ):
                yield TpmConnection(esapi, loaded, self._key_handle)
        except TSS2_Exception as error:
            raise Unavailable(f"cannot use the TPM at {self.settings.tcti}: {error}") from error
        if self.settings.swtpm_state:
            swtpm.keep(self.settings.swtpm_state)

    def _attestation_template(self, tpm: TpmConnection) -> Any:
        if self.settings.attestation_key == "azure":
            raise Unavailable(
                f"the TPM has no key at {self._key_handle:#x}, where Azure keeps its attestation key"
            )
        if self.settings.attestation_key == "gce":
            template = tpm.read_index(GCE_AK_TEMPLATE, "AK template from Google")
            return TPM2B_PUBLIC(TPMT_PUBLIC.unmarshal(template)[0])
        return TPM2B_PUBLIC.parse("ecc256:ecdsa-sha256:null", ATTESTATION_KEY | USER_WITH_AUTH | NO_DA)


def selection(indices: Iterable[int]) -> str:
    return f"sha256:{','.join(map(str, sorted(indices)))}"


def is_refusal(error: Any) -> bool:
    """Returns whether the error came from the TPM itself and is not a warning to retry."""
    return bool(error.rc >> 16 == 0 and (error.fmt1 or error.rc & TPM2_RC.WARN != TPM2_RC.WARN))


def _endorsement_keys(tpm: TpmConnection) -> Iterator[Any]:
    """
    Yields the persistent endorsement key, if the TPM has one, and then the key from the template.

    Deriving an RSA key is slow, but the TPM's owner may have stored any other key at the usual handle.
    """
    template = _ek_template(tpm)[1]
    if tpm.has(EK_HANDLE):
        key = tpm.esapi.tr_from_tpmpublic(EK_HANDLE)
        if _kind_of(tpm.esapi.read_public(key)[0]) == _kind_of(template):
            yield key
    yield tpm.primary(template)


def _kind_of(public: Any) -> tuple[int, int, bytes]:
    area = public.publicArea
    return int(area.type), int(area.objectAttributes), bytes(area.authPolicy)


def _ek_template(tpm: TpmConnection) -> tuple[Any, Any]:
    with suppress(ValueError, NoSuchIndex):
        certificate, template = create_ek_template(EK_KIND, NVReadEK(tpm.esapi))
        return certificate, template
    raise Unavailable("the TPM has no RSA 2048 endorsement key")
