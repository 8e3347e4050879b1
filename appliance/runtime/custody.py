"""Opens the token and the machine as the configuration says."""

from cryptography.hazmat.primitives.asymmetric import ec

from appliance.custody.code import code_digest
from appliance.custody.hsm import HsmKey
from appliance.custody.machine import Machine, read_boot_log
from appliance.custody.measurements import Measurements, OnMismatch, measure_code
from appliance.custody.sealed_pin import SealedPin
from appliance.custody.settings import HsmSettings, TpmSettings
from appliance.custody.tee import Tee
from appliance.custody.token import Token
from appliance.custody.tpm import Tpm
from appliance.runtime.config import Config
from attestation.errors import FailedPrecondition
from attestation.records.certificate import Certificate


def sealed_pin(hsm: HsmSettings, tpm_settings: TpmSettings) -> SealedPin:
    """The code is measured first, since each approval names it."""
    if hsm.sealed_pin is None:
        raise FailedPrecondition("the configuration has no hsm.sealed_pin, the folder for the sealed PIN")
    measure_code(tpm := Tpm(tpm_settings), code_digest())
    return SealedPin(hsm.sealed_pin, tpm)


def seal_pin(config: Config, pin: str, approval_key: ec.EllipticCurvePublicKey) -> int:
    """
    Returns the lowest generation that an approval may have.

    It may replace the only copy of a PIN, so the token must take it, and hold the key of an enrolled kernel.
    """
    store = sealed_pin(config.hsm, config.tpm)
    if config.state.certificate.exists():
        open_certified_key(config.hsm, config.state.own_certificate(), pin).close()
    else:
        token = Token(config.hsm, pin)
        with token.translating():
            token.open().close()
    return store.seal(pin, approval_key)


def unseal(hsm: HsmSettings, tpm: TpmSettings) -> str | None:
    return sealed_pin(hsm, tpm).unseal() if hsm.sealed_pin else None


def open_key(config: Config, rotations: int, *, generate: bool = False) -> HsmKey:
    return HsmKey(config.hsm, generate=generate, pin=unseal(config.hsm, config.tpm), rotations=rotations)


def open_certified_key(hsm: HsmSettings, certificate: Certificate, pin: str | None) -> HsmKey:
    key = HsmKey(hsm, pin=pin, rotations=certificate.rotations)
    if key.public_key() != certificate.kernel_key.key:
        key.close()
        raise FailedPrecondition("the certificate is for another key than the token's")
    return key


def open_machine(config: Config, on_mismatch: OnMismatch | None = None) -> Machine:
    tpm = Tpm(config.tpm)
    # Clearing a TPM removes it, and the same TPM makes the same key again.
    tpm.create_attestation_key()
    measurements = Measurements(tpm, config.state.runtime_log, on_mismatch)
    return Machine(tpm, measurements, Tee(config.tee, tpm) if config.tee else None, read_boot_log(tpm))
