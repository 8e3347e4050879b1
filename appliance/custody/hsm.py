"""The KIA key: Ed25519, made inside a PKCS#11 token, and never outside it."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import pkcs11
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from pkcs11 import Attribute, KeyType, Mechanism, MechanismFlag, ObjectClass, SlotFlag

from appliance.custody.settings import HsmSettings
from attestation.encoding import files
from attestation.errors import FailedPrecondition, Malformed, Unavailable

T = TypeVar("T")

PIN_VARIABLE = "GEC_HSM_PIN"
ED25519_OID = bytes.fromhex("06032b6570")
# Tokens differ on whether they wrap the point in a DER octet string.
OCTET_STRING_OF_32 = b"\x04\x20"
PROTECTIONS = (Attribute.LOCAL, Attribute.SENSITIVE, Attribute.ALWAYS_SENSITIVE, Attribute.NEVER_EXTRACTABLE)
LOGIN_PROBE = b"soos-gec login probe"
WRONG_PIN = (pkcs11.PinIncorrect, pkcs11.PinInvalid, pkcs11.PinLenRange, pkcs11.PinLocked, pkcs11.PinExpired)


class HsmKey:
    """A `Signer` that threads may share. Raises `Unavailable` when the token cannot be used."""

    def __init__(self, settings: HsmSettings, *, generate: bool = False) -> None:
        """With `generate`, makes the key if the token has none of this label."""
        self._settings = settings
        self._pin: str | None = _read_pin(settings)
        self._lock = threading.Lock()
        self._session: Any = None
        self._private: Any = None
        try:
            with self._translating():
                self._connect()
                self.is_new = generate and not self._find(ObjectClass.PRIVATE_KEY)
                if self.is_new:
                    self._generate()
                self._private, self._public = self._load()
        except (Unavailable, FailedPrecondition):
            self.close()
            raise

    def public_key(self) -> Ed25519PublicKey:
        return self._public

    def sign(self, data: bytes, /) -> bytes:
        return self._retrying(lambda: self._sign_and_check(data))

    def use(self, work: Callable[[Any], T]) -> T:
        """Lends the session to work on the token's other keys, which must be safe to repeat."""

        def logged_in() -> T:
            # A session that has lost its login finds no key, and that must not pass for "there is none".
            self._sign_and_check(LOGIN_PROBE)
            return work(self._session)

        return self._retrying(logged_in)

    def close(self) -> None:
        session, self._session, self._private = self._session, None, None
        if session is not None:
            with suppress(pkcs11.PKCS11Error):
                session.close()

    def _retrying(self, attempt: Callable[[], T]) -> T:
        with self._lock, self._translating():
            if self._private is not None:
                with suppress(pkcs11.PKCS11Error, InvalidSignature):
                    return attempt()
            self._reconnect()
            return attempt()

    def _sign_and_check(self, data: bytes) -> bytes:
        """One bad signature would end the log for good, and a stale handle can name another key."""
        signature = bytes(self._private.sign(data, mechanism=Mechanism.EDDSA))
        self._public.verify(signature, data)
        return signature

    def _reconnect(self) -> None:
        """A session can be lost, and a login is shared with every other session of the process."""
        self.close()
        self._connect()
        try:
            private, public = self._load()
        except FailedPrecondition as error:
            raise Unavailable(str(error)) from error
        if public != self._public:
            raise Unavailable(
                f"{self._name} now holds another key under the label {self._settings.key_label}"
            )
        self._private = private

    def _connect(self) -> None:
        if self._pin is None:
            raise Unavailable(f"{self._name} refused the PIN, which is not tried again")
        try:
            library = pkcs11.lib(str(self._settings.module))
        except (RuntimeError, OSError) as error:
            reason = str(error) or f"{type(error).__name__}; check the module's own configuration"
            raise Unavailable(f"cannot load the PKCS#11 module {self._settings.module}: {reason}") from error
        token = library.get_token(token_label=self._settings.token)
        if Mechanism.EDDSA not in token.slot.get_mechanisms():
            raise Unavailable(f"{self._name} does not offer CKM_EDDSA, which docs/hsm.md requires")
        self.simulated = _is_simulated(token)
        try:
            self._session = token.open(rw=True, user_pin=self._pin)
        except pkcs11.UserAlreadyLoggedIn:
            self._session = token.open(rw=True)

    def _generate(self) -> None:
        parameters = self._session.create_domain_parameters(
            KeyType.EC_EDWARDS, {Attribute.EC_PARAMS: ED25519_OID}, local=True
        )
        parameters.generate_keypair(
            label=self._settings.key_label,
            store=True,
            mechanism=Mechanism.EC_EDWARDS_KEY_PAIR_GEN,
            capabilities=MechanismFlag.SIGN | MechanismFlag.VERIFY,
            private_template={Attribute.SENSITIVE: True, Attribute.EXTRACTABLE: False},
        )

    def _load(self) -> tuple[Any, Ed25519PublicKey]:
        label = self._settings.key_label
        privates, publics = self._find(ObjectClass.PRIVATE_KEY), self._find(ObjectClass.PUBLIC_KEY)
        if not privates:
            raise FailedPrecondition(f"{self._name} has no Ed25519 key labelled {label}; run `gec init`")
        if len(privates) != 1 or len(publics) != 1:
            raise Unavailable(f"{self._name} must hold exactly one key pair labelled {label}")
        if not is_protected(privates[0]):
            raise Unavailable(f"the key {label} was imported or could be extracted; choose a new key_label")
        point = bytes(publics[0][Attribute.EC_POINT])
        raw = point if len(point) == 32 else point.removeprefix(OCTET_STRING_OF_32)
        if len(raw) != 32:
            raise Unavailable(f"the key {label} is not an Ed25519 key")
        return privates[0], Ed25519PublicKey.from_public_bytes(raw)

    def _find(self, kind: ObjectClass) -> list[Any]:
        wanted = {
            Attribute.CLASS: kind,
            Attribute.KEY_TYPE: KeyType.EC_EDWARDS,
            Attribute.LABEL: self._settings.key_label,
        }
        return list(self._session.get_objects(wanted))

    @property
    def _name(self) -> str:
        return f'token "{self._settings.token}"'

    @contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except WRONG_PIN as error:
            # More tries would lock the token.
            self._pin = None
            raise Unavailable(f"{self._name} refused the PIN ({type(error).__name__})") from error
        except InvalidSignature as error:
            raise Unavailable(f"{self._name} made a signature that its public key does not verify") from error
        except pkcs11.NoSuchToken as error:
            raise Unavailable(f"{self._settings.module} has no {self._name}; see docs/hsm.md") from error
        except pkcs11.PKCS11Error as error:
            raise Unavailable(f"{self._name} failed: {str(error) or type(error).__name__}") from error


def is_protected(key: Any) -> bool:
    return all(key[attribute] for attribute in PROTECTIONS)


def _read_pin(settings: HsmSettings) -> str:
    pin = (
        files.read_text(settings.pin_file).strip("\n") if settings.pin_file else os.environ.get(PIN_VARIABLE)
    )
    if not pin:
        raise Malformed(f"the token's PIN is missing: put it in hsm.pin_file or in {PIN_VARIABLE}")
    return pin


def _is_simulated(token: Any) -> bool:
    return "softhsm" in f"{token.manufacturer_id} {token.model}".lower() or not (
        token.slot.flags & SlotFlag.HW_SLOT
    )
