from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pkcs11
import pytest
from msgspec.structs import replace
from pkcs11 import Attribute, KeyType, Mechanism, ObjectClass
from tpm2_pytss import ESAPI, TCTILdr
from tpm2_pytss.constants import ESYS_TR, TPM2_CAP, TPM2_HC
from tpm2_pytss.types import TPM2B_PUBLIC
from tpm2_pytss.utils import NVReadEK, create_ek_template

from appliance.custody.measurements import Measurements
from appliance.custody.platform_key import certify_platform_key, cosign
from appliance.custody.settings import Custody
from appliance.custody.tokens.hsm import HsmKey
from appliance.custody.tpm import EK_HANDLE, EK_KIND, Tpm, TpmConnection
from appliance.dev.simulators import simulated_tpm
from appliance.runtime.provisioning import initialize
from appliance.runtime.state_folder import StateFolder
from attestation.errors import AlreadyExists, Unavailable
from attestation.platforms.activation import check_activation
from attestation.platforms.certificates import X509
from attestation.records.identity.evidence import CODE_PCR, RUNTIME_PCR, Measurement, replay


@contextmanager
def session_on(hsm):
    """Opens a session that shares the login of an open `HsmKey`."""
    with pkcs11.lib(str(hsm.module)).get_token(token_label=hsm.token).open(rw=True) as session:
        yield session


def make_extractable_key(session, label):
    parameters = session.create_domain_parameters(
        KeyType.EC_EDWARDS, {Attribute.EC_PARAMS: bytes.fromhex("06032b6570")}, local=True
    )
    exposed = {Attribute.SENSITIVE: False, Attribute.EXTRACTABLE: True}
    mechanism = Mechanism.EC_EDWARDS_KEY_PAIR_GEN
    return parameters.generate_keypair(
        label=label, store=True, mechanism=mechanism, private_template=exposed
    )[1]


@pytest.fixture
def key(hsm):
    with closing(HsmKey(hsm, generate=True)) as key:
        yield key


@pytest.fixture
def tpm_settings(tmp_path, manufactured_tpm):
    with simulated_tpm(manufactured_tpm(tmp_path / "tpm")) as settings:
        Tpm(settings).create_attestation_key()
        yield settings


def test_the_private_key_cannot_be_read_wrapped_or_made_readable(hsm, key):
    with session_on(hsm) as session:
        wrapper, control = session.generate_key(KeyType.AES, 256), make_extractable_key(session, "control")
        assert control[Attribute.VALUE]

        private = session.get_key(ObjectClass.PRIVATE_KEY, label=hsm.key_label)
        key.public_key().verify(private.sign(b"same key", mechanism=Mechanism.EDDSA), b"same key")
        with pytest.raises(pkcs11.AttributeSensitive):
            private[Attribute.VALUE]
        with pytest.raises(pkcs11.KeyUnextractable):
            wrapper.wrap_key(private, mechanism=Mechanism.AES_KEY_WRAP_PAD)
        for attribute, value in (Attribute.SENSITIVE, False), (Attribute.EXTRACTABLE, True):
            with pytest.raises(pkcs11.AttributeReadOnly):
                private[attribute] = value


@pytest.mark.usefixtures("key")
def test_a_key_that_could_leave_the_token_is_not_used(hsm):
    with session_on(hsm) as session:
        make_extractable_key(session, "exposed")
    with pytest.raises(Unavailable, match="could be extracted"):
        HsmKey(replace(hsm, key_label="exposed"), generate=True)


def test_many_threads_sign_and_a_lost_login_is_recovered(hsm, key):
    messages = [str(number).encode() for number in range(200)]
    with ThreadPoolExecutor(8) as pool:
        for message, signature in zip(messages, pool.map(key.sign, messages), strict=True):
            key.public_key().verify(signature, message)
    pkcs11.lib(str(hsm.module)).reinitialize()
    with pytest.raises(pkcs11.PKCS11Error):
        key._private.sign(b"lost", mechanism=Mechanism.EDDSA)
    key.public_key().verify(key.sign(b"again"), b"again")


def test_a_thousand_quotes_with_failures_leave_no_handle(tpm_settings):
    tpm = Tpm(tpm_settings)
    for number in range(1000):
        assert number.to_bytes(32) in tpm.quote(number.to_bytes(32))[0]
        if number % 200 == 0:
            assert tpm.activate_credential(bytes(32), bytes(256)) == b""
            key = certify_platform_key(tpm, None)
            assert cosign(tpm, key, b"a checkpoint")
            tpm.extend(7, bytes(32))
            with pytest.raises(Unavailable, match="policy"):
                cosign(tpm, key, b"a checkpoint")
    with TCTILdr(*tpm_settings.tcti.split(":")) as tcti, ESAPI(tcti) as context:
        for first in TPM2_HC.TRANSIENT_FIRST, TPM2_HC.LOADED_SESSION_FIRST:
            assert list(context.get_capability(TPM2_CAP.HANDLES, first, 16)[1].data.handles) == []


def test_activation_uses_the_persistent_endorsement_key(tpm_settings, monkeypatch):
    tpm = Tpm(tpm_settings)
    monkeypatch.setattr(TpmConnection, "primary", lambda *_: pytest.fail("the key was derived again"))
    check_activation(X509.read(tpm.ek_certificate()).key, tpm.attestation_key(), tpm.activate_credential)


@pytest.mark.parametrize("stored", ["nothing", "another kind of key", "another key of the same template"])
def test_activation_derives_an_endorsement_key_that_is_not_persistent(tpm_settings, stored):
    with (tpm := Tpm(tpm_settings)).connected() as use:
        use.esapi.evict_control(ESYS_TR.OWNER, use.esapi.tr_from_tpmpublic(EK_HANDLE), EK_HANDLE)
        templates = {
            "another kind of key": TPM2B_PUBLIC.parse("ecc256"),
            "another key of the same template": create_ek_template(EK_KIND, NVReadEK(use.esapi))[1],
        }
        if stored in templates:
            use.esapi.evict_control(ESYS_TR.OWNER, use.primary(templates[stored], ESYS_TR.OWNER), EK_HANDLE)
    check_activation(X509.read(tpm.ek_certificate()).key, tpm.attestation_key(), tpm.activate_credential)


def test_the_runtime_log_survives_a_restart_and_a_crash_before_the_extension(
    tpm_settings, tmp_path, monkeypatch
):
    tpm, path = Tpm(tpm_settings), tmp_path / "log.json"
    first, lost = Measurement("policy", "1" * 64), Measurement("policy", "2" * 64)
    measurements = Measurements(tpm, path)
    measurements.measure(first)
    with monkeypatch.context() as patch:
        patch.setattr(tpm, "extend", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            measurements.measure(lost)
    evidence = Measurements(tpm, path).evidence(bytes(32))
    assert evidence.runtime_log == (first,)
    assert evidence.pcrs[RUNTIME_PCR] == replay([first.digest])


@pytest.mark.parametrize("index", [CODE_PCR, RUNTIME_PCR])
def test_a_pcr_that_something_else_extended_stops_the_quotes(tpm_settings, tmp_path, index):
    tpm = Tpm(tpm_settings)
    measurements = Measurements(tpm, tmp_path / "log.json")
    assert measurements.evidence(bytes(32))
    tpm.extend(index, bytes(32))
    with pytest.raises(Unavailable, match=f"PCR {index}"):
        measurements.evidence(bytes(32))


def test_a_signature_from_another_private_key_is_not_used(hsm, key):
    assert key.sign(b"sound")
    with closing(HsmKey(replace(hsm, key_label="swapped-in"), generate=True)), session_on(hsm) as session:
        session.get_key(ObjectClass.PRIVATE_KEY, label=hsm.key_label).destroy()
        session.get_key(ObjectClass.PRIVATE_KEY, label="swapped-in")[Attribute.LABEL] = hsm.key_label
    with pytest.raises(Unavailable, match="does not verify"):
        key.sign(b"unsound")


def test_a_key_gets_no_second_log_and_a_cut_short_init_is_repeated(hsm, tpm_settings, tmp_path):
    state = StateFolder(tmp_path / "first")
    kernel_id = initialize(state, Custody(tpm_settings, hsm))
    with pytest.raises(AlreadyExists, match="a key must never sign a second log"):
        initialize(StateFolder(tmp_path / "second"), Custody(tpm_settings, hsm))
    assert not (tmp_path / "second").exists()
    state.database.unlink()
    assert initialize(state, Custody(tpm_settings, hsm)) == kernel_id
