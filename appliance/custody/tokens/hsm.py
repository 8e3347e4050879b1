"""The kernel's Ed25519 key (the KIA key), which is generated in a PKCS#11 token and never leaves it."""

import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, TypeVar

import pkcs11
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from pkcs11 import Attribute, MechanismFlag, ObjectClass

from appliance.custody.settings import HsmSettings
from appliance.custody.tokens.token import SECRECY, WRONG_PIN, Token, is_protected, mechanism, template
from attestation.encoding import ed25519
from attestation.errors import FailedPrecondition, Unavailable
from attestation.records.identity.certificate import KeyCustody

T = TypeVar("T")

# Tokens return the public point as raw bytes, in a DER octet string, or in a SubjectPublicKeyInfo.
POINT_PREFIXES = (b"", b"\x04\x20", bytes.fromhex("302a300506032b6570032100"))
LOGIN_PROBE = b"soos-gec login probe"


class HsmKey:
    """A `KernelKey` that is stored in a PKCS#11 token."""

    custody: KeyCustody = "hsm"

    def __init__(
        self, settings: HsmSettings, *, generate: bool = False, pin: str | None = None, rotations: int = 0
    ) -> None:
        """Opens the key. If `generate` is set and the token has no key with this label, generates one."""
        self.token = Token(settings, pin)
        self.label = f"{settings.key_label}.{rotations}" if rotations else settings.key_label
        self._form = self.token.profile.ed25519
        self._lock = threading.Lock()
        self._session: Any = None
        self._private: Any = None
        try:
            with self.token.translating():
                self._session = self.token.open()
                self.is_new = generate and not self._find(ObjectClass.PRIVATE_KEY)
                self._private, self._public = self._generate() if self.is_new else self._load()
        except (Unavailable, FailedPrecondition):
            self.close()
            raise

    @property
    def simulated(self) -> bool:
        return self.token.simulated

    def public_key(self) -> Ed25519PublicKey:
        return self._public

    def sign(self, data: bytes, /) -> bytes:
        if len(data) > (limit := self._form.max_message_bytes or len(data)):
            raise Unavailable(
                f"{self.token.name} signs at most {limit} bytes, and this record has {len(data)}"
            )
        return self._retrying(lambda: self._sign_and_check(data))

    def check(self) -> None:
        self.use(lambda _: None)

    def use(self, work: Callable[[Any], T]) -> T:
        """Calls `work` with a logged-in session, to use the token's other keys. `work` must be idempotent."""

        def logged_in() -> T:
            # A session that has lost its login finds no keys, which must not be mistaken for a missing key.
            self._sign_and_check(LOGIN_PROBE)
            return work(self._session)

        return self._retrying(logged_in)

    def change(self, work: Callable[[Any], T]) -> T:
        """Like `use`, for work that may create or destroy keys. Its changes are durable on return."""

        def durably(session: Any) -> T:
            result = work(session)
            self.token.sync()
            return result

        return self.use(durably)

    def destroy(self) -> None:
        """Destroys the key pair, and confirms that the token has stopped listing the private key."""

        def remove(_: Any) -> None:
            for kind in ObjectClass.PRIVATE_KEY, ObjectClass.PUBLIC_KEY:
                for key in self._find(kind):
                    key.destroy()
            if self._find(ObjectClass.PRIVATE_KEY):
                raise Unavailable(f"the token still lists the key {self.label} after its destruction")

        self.change(remove)

    def label_of(self, other: Ed25519PublicKey) -> str | None:
        """Returns the label of another key pair, or None if the token does not have its private key."""

        def search(session: Any) -> str | None:
            wanted = {Attribute.CLASS: ObjectClass.PUBLIC_KEY, Attribute.KEY_TYPE: self._form.key_type}
            for each in list(session.get_objects(wanted)):
                is_match = bytes(each[Attribute.EC_POINT]).endswith(other.public_bytes_raw())
                if is_match and self._find(ObjectClass.PRIVATE_KEY, label := str(each[Attribute.LABEL])):
                    return label
            return None

        return self.use(search)

    def close(self) -> None:
        session, self._session, self._private = self._session, None, None
        if session is not None:
            with suppress(pkcs11.PKCS11Error):
                session.close()

    def _retrying(self, attempt: Callable[[], T]) -> T:
        with self._lock, self.token.translating():
            if self._private is not None:
                with suppress(pkcs11.PKCS11Error, InvalidSignature):
                    return attempt()
            self._reconnect()
            return attempt()

    def _sign_and_check(self, data: bytes) -> bytes:
        """
        Signs the data and verifies the signature.

        One invalid signature would permanently break the log, and a stale handle can refer to a different
        key.
        """
        signature = bytes(self._private.sign(data, mechanism=mechanism(self._form.sign)))
        ed25519.verify(self._public, signature, data)
        return signature

    def _reconnect(self) -> None:
        """
        Opens a new session, and restarts the module if that fails.

        A session can be lost, and its login state is shared with every other session in the process.
        """
        try:
            try:
                private, public = self._open_again()
            except WRONG_PIN:
                raise
            except (pkcs11.PKCS11Error, FailedPrecondition):
                self.close()
                self.token.restart_module()
                private, public = self._open_again()
        except FailedPrecondition as error:
            raise Unavailable(str(error)) from error
        if public != self._public:
            raise Unavailable(f"{self.token.name} now holds a different key under the label {self.label}")
        self._private = private

    def _open_again(self) -> tuple[Any, Ed25519PublicKey]:
        self.close()
        self._session = self.token.open()
        return self._load()

    def _generate(self) -> tuple[Any, Ed25519PublicKey]:
        """Generates the key pair, and deletes it from the token if it fails the checks."""
        form = self._form
        parameters = self._session.create_domain_parameters(
            form.key_type, {Attribute.EC_PARAMS: bytes.fromhex(form.curve)}, local=True
        )
        pair = parameters.generate_keypair(
            label=self.label,
            store=True,
            mechanism=mechanism(form.generate),
            capabilities=MechanismFlag.SIGN | MechanismFlag.VERIFY,
            public_template=template(form.public_template),
            private_template=template(form.private_template) | SECRECY,
        )
        with ExitStack() as on_failure:
            for half in pair:
                on_failure.callback(half.destroy)
            if not self._find(ObjectClass.PRIVATE_KEY):
                raise Unavailable(
                    f"{self.token.name} generated a key whose type is not the profile's key_type"
                )
            loaded = self._load()
            self.token.sync()
            on_failure.pop_all()
        return loaded

    def _load(self) -> tuple[Any, Ed25519PublicKey]:
        label, name = self.label, self.token.name
        privates, publics = self._find(ObjectClass.PRIVATE_KEY), self._find(ObjectClass.PUBLIC_KEY)
        if not privates:
            raise FailedPrecondition(f"{name} has no Ed25519 key labelled {label}; run `gec init`")
        if len(privates) != 1 or len(publics) != 1:
            raise Unavailable(f"{name} must hold exactly one key pair labelled {label}")
        if not is_protected(privates[0]):
            raise Unavailable(f"the key {label} was imported or could be extracted; choose a new key_label")
        point = bytes(publics[0][Attribute.EC_POINT])
        if len(point) < 32 or point[:-32] not in POINT_PREFIXES:
            raise Unavailable(f"the key {label} is not an Ed25519 key")
        return privates[0], Ed25519PublicKey.from_public_bytes(point[-32:])

    def _find(self, kind: ObjectClass, label: str | None = None) -> list[Any]:
        label = self.label if label is None else label
        wanted = {Attribute.CLASS: kind, Attribute.KEY_TYPE: self._form.key_type, Attribute.LABEL: label}
        return list(self._session.get_objects(wanted))
