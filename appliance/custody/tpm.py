"""The TPM: its endorsement certificate, an attestation key, PCRs and quotes."""

import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

# The TSS would print each error again, in its own words.
os.environ.setdefault("TSS2_LOG", "all+none")

from tpm2_pytss import ESAPI, TCTILdr, TSS2_Exception
from tpm2_pytss.constants import ESYS_TR, TPM2_ALG, TPM2_CAP, TPM2_PT, TPM2_SE, TPMA_OBJECT
from tpm2_pytss.types import (
    TPM2B_ENCRYPTED_SECRET,
    TPM2B_ID_OBJECT,
    TPM2B_PUBLIC,
    TPM2B_SENSITIVE_CREATE,
    TPML_DIGEST_VALUES,
    TPMT_HA,
    TPMT_SYM_DEF,
    TPMU_HA,
)
from tpm2_pytss.utils import NoSuchIndex, NVReadEK, create_ek_template

from appliance.custody.settings import TpmSettings
from attestation.errors import FailedPrecondition, Unavailable
from attestation.platforms.quote import ATTESTATION_KEY

AK_HANDLE = 0x81018001
EK_KIND = "EK-RSA2048"
# PCR 10 is left out: the operating system's own measurements change it at any time.
QUOTED_PCRS = (*range(10), *range(11, 16))
SOFTWARE_VENDOR = int.from_bytes(b"SW  ")


class Tpm:
    """Threads may share it. Every method leaves no transient object or session behind."""

    def __init__(self, settings: TpmSettings) -> None:
        self._tcti = settings.tcti
        self._lock = threading.Lock()

    def is_simulated(self) -> bool:
        with self._connected() as tpm:
            _, found = tpm.get_capability(TPM2_CAP.TPM_PROPERTIES, TPM2_PT.VENDOR_STRING_1, 1)
            vendor = int(found.data.tpmProperties[0].value)
        return vendor == SOFTWARE_VENDOR or not self._tcti.startswith("device")

    def ek_certificate(self) -> bytes:
        with self._connected() as tpm:
            certificate, _ = _ek_template(tpm)
        if certificate is None:
            raise Unavailable("the TPM holds no RSA 2048 EK certificate")
        return bytes(certificate)

    def create_attestation_key(self) -> None:
        """Keeps the one that is there."""
        with self._connected() as tpm, ExitStack() as loaded:
            if _has_attestation_key(tpm):
                return
            attributes = ATTESTATION_KEY | TPMA_OBJECT.USERWITHAUTH | TPMA_OBJECT.NODA
            key = _primary(tpm, loaded, TPM2B_PUBLIC.parse("ecc256:ecdsa-sha256:null", attributes))
            tpm.evict_control(ESYS_TR.OWNER, key, AK_HANDLE)

    def attestation_key(self) -> bytes:
        """Its TPMT_PUBLIC."""
        with self._connected() as tpm:
            return bytes(tpm.read_public(_attestation_key(tpm))[0].publicArea.marshal())

    def activate_credential(self, credential: bytes, secret: bytes) -> bytes:
        """Succeeds only if the attestation key that the credential names is in the TPM that has the EK."""
        with self._connected() as tpm, ExitStack() as loaded:
            endorsement_key = _primary(tpm, loaded, _ek_template(tpm)[1])
            session = tpm.start_auth_session(
                ESYS_TR.NONE,
                ESYS_TR.NONE,
                TPM2_SE.POLICY,
                TPMT_SYM_DEF(algorithm=TPM2_ALG.NULL),
                TPM2_ALG.SHA256,
            )
            loaded.callback(tpm.flush_context, session)
            tpm.policy_secret(ESYS_TR.ENDORSEMENT, session, expiration=0)
            blob, seed = TPM2B_ID_OBJECT(credential), TPM2B_ENCRYPTED_SECRET(secret)
            return bytes(
                tpm.activate_credential(_attestation_key(tpm), endorsement_key, blob, seed, session2=session)
            )

    def read_pcr(self, index: int) -> bytes:
        with self._connected() as tpm:
            return _read_pcrs(tpm, [index])[index]

    def extend(self, index: int, digest: bytes) -> None:
        values = TPML_DIGEST_VALUES([TPMT_HA(hashAlg=TPM2_ALG.SHA256, digest=TPMU_HA(sha256=digest))])
        with self._connected() as tpm:
            tpm.pcr_extend(ESYS_TR(index), values)

    def quote(self, qualifying_data: bytes) -> tuple[bytes, bytes, dict[int, bytes]]:
        """The TPMS_ATTEST, its TPMT_SIGNATURE, and the PCR values."""
        with self._connected() as tpm:
            quoted, signature = tpm.quote(_attestation_key(tpm), _selection(QUOTED_PCRS), qualifying_data)
            return bytes(quoted), bytes(signature.marshal()), _read_pcrs(tpm, QUOTED_PCRS)

    @contextmanager
    def _connected(self) -> Iterator[Any]:
        """A context for each use: one that has seen an I/O error refuses all later commands."""
        name, _, options = self._tcti.partition(":")
        try:
            with self._lock, TCTILdr(name, options or None) as tcti, ESAPI(tcti) as tpm:
                yield tpm
        except TSS2_Exception as error:
            raise Unavailable(f"cannot use the TPM at {self._tcti}: {error}") from error


def _has_attestation_key(tpm: Any) -> bool:
    _, found = tpm.get_capability(TPM2_CAP.HANDLES, AK_HANDLE, 1)
    return AK_HANDLE in list(found.data.handles)


def _attestation_key(tpm: Any) -> Any:
    if not _has_attestation_key(tpm):
        raise FailedPrecondition("the TPM has no attestation key; run `gec init`")
    return tpm.tr_from_tpmpublic(AK_HANDLE)


def _ek_template(tpm: Any) -> tuple[Any, Any]:
    with suppress(ValueError, NoSuchIndex):
        certificate, template = create_ek_template(EK_KIND, NVReadEK(tpm))
        return certificate, template
    raise Unavailable("the TPM has no RSA 2048 endorsement key")


def _primary(tpm: Any, loaded: ExitStack, template: Any) -> Any:
    handle = tpm.create_primary(TPM2B_SENSITIVE_CREATE(), template, ESYS_TR.ENDORSEMENT)[0]
    loaded.callback(tpm.flush_context, handle)
    return handle


def _selection(indices: Iterable[int]) -> str:
    return f"sha256:{','.join(map(str, indices))}"


def _read_pcrs(tpm: Any, indices: Iterable[int]) -> dict[int, bytes]:
    """A TPM returns at most eight at a time."""
    wanted, values = sorted(indices), []
    for start in range(0, len(wanted), 8):
        values += [bytes(digest) for digest in tpm.pcr_read(_selection(wanted[start : start + 8]))[2]]
    if len(values) != len(wanted):
        raise Unavailable("the TPM has no active SHA-256 bank")
    return dict(zip(wanted, values, strict=True))
