"""The two steps before a kernel can serve: making its keys, and having them certified."""

from contextlib import closing
from datetime import datetime

from appliance.custody.hsm import HsmKey
from appliance.custody.measurements import Measurements
from appliance.custody.settings import HsmSettings, TpmSettings
from appliance.custody.tpm import Tpm
from appliance.host import disk
from appliance.identity.enrolment import Candidate, Operator, enrol
from appliance.ledger import store
from appliance.runtime.config import Config
from appliance.runtime.state_folder import StateFolder
from attestation.encoding import files, keys
from attestation.errors import AlreadyExists, FailedPrecondition
from attestation.records.certificate import Certificate, read_certificate


def initialize(state: StateFolder, hsm: HsmSettings, tpm_settings: TpmSettings) -> str:
    """Returns the kernel's id. The database comes last, so a run that was cut short can be repeated."""
    if state.database.exists():
        raise AlreadyExists(f"{state.path} already holds a kernel")
    if state.certificate.exists():
        raise FailedPrecondition(f"{state.database} is missing; restore it, since one key has one log")
    tpm = Tpm(tpm_settings)
    tpm.ek_certificate()
    # The folder comes before the key, so that no key is made that could not be noted as this kernel's.
    with disk.new_folder(state.path), disk.exclusive(state.path):
        with closing(HsmKey(hsm, generate=True)) as key:
            if key.is_new:
                disk.write_file(state.public_key, keys.public_pem(key.public_key()))
            elif not state.public_key.exists() or files.read_public_key(state.public_key) != key.public_key():
                raise AlreadyExists(
                    f"the token already has a key labelled {hsm.key_label}, and one key has one log; "
                    "restore that kernel's state folder, or choose a new key_label"
                )
        tpm.create_attestation_key()
        store.SCHEMA.create(state.database)
    return keys.fingerprint(key.public_key())


def certify(config: Config, operator: Operator, now: datetime) -> Certificate:
    state = config.state
    state.require_initialized()
    with disk.exclusive(state.path), closing(HsmKey(config.hsm)) as key:
        earlier = [read_certificate(state.read_certificate())] if state.certificate.exists() else []
        tpm = Tpm(config.tpm)
        candidate = Candidate(key, tpm, Measurements(tpm, state.runtime_log), config.tpm)
        token = enrol(operator, candidate, earlier, now)
        disk.write_file(state.certificate, f"{token}\n")
    return read_certificate(token)
