"""The did:x509 issuer identity under which the kernel registers with a transparency service."""

import logging
from collections.abc import Callable
from datetime import datetime

from cryptography.hazmat.primitives.asymmetric import ec

from appliance.custody.issuer_key import IssuerKey
from appliance.custody.tpm import Tpm
from appliance.host import disk
from appliance.runtime.config import Config
from appliance.runtime.state_folder import StateFolder
from appliance.transparency import did_x509
from appliance.transparency.did_x509 import Issuer
from appliance.transparency.settings import TransparencySettings
from attestation.encoding import keys
from attestation.encoding.keys import Signer
from attestation.errors import FailedPrecondition, Malformed, checking
from attestation.platforms.certificates import X509
from attestation.records.identity.certificate import Certificate
from attestation.records.log.statement import authorize_issuer

logger = logging.getLogger(__name__)


def open_issuer(
    config: Config,
    service: TransparencySettings,
    kernel_key: Signer,
    certificate: Certificate,
    now: Callable[[], datetime],
) -> Issuer | None:
    """Returns the issuer for a service, or None if the service accepts the log's statements unchanged."""
    path, state = service.certificate_chain, config.state
    with checking(str(path or state.issuer_chain), Malformed):
        chain = did_x509.read_chain(path) if path else None
        if chain:
            # This raises if no DID can be derived from the chain. It is better to fail at startup than at
            # each registration.
            did_x509.issuer_of(chain)
        if service.algorithm == "EdDSA":
            if chain and chain[0].key != kernel_key.public_key():
                raise FailedPrecondition(f"{path} does not start with the kernel key's certificate")
            return Issuer(chain, kernel_key) if chain else None
        key = IssuerKey(Tpm(config.tpm), certificate.log_id)
        disk.write_file(state.issuer_key, keys.public_pem(public := key.public_key()))
        if chain and chain[0].key != public:
            raise FailedPrecondition(
                f"{path} does not start with a certificate of the key in {state.issuer_key}"
            )
        chain = chain or _own_chain(state, public, certificate)
        return Issuer(chain, key, authorize_issuer(did_x509.issuer_of(chain), public, kernel_key), now)


def _own_chain(state: StateFolder, key: ec.EllipticCurvePublicKey, certificate: Certificate) -> list[X509]:
    """Returns the kernel's self-issued chain. It is reused, because the DID contains the root's hash."""
    if state.issuer_chain.exists():
        if (chain := did_x509.read_chain(state.issuer_chain))[0].key == key:
            return chain
        logger.warning(
            "the issuer %s belongs to another TPM, so the kernel is creating a new one",
            did_x509.issuer_of(chain),
        )
    # The chain is permanent, so its dates must not depend on the system clock.
    chain = did_x509.make_chain(key, f"soos-gec-{certificate.log_id[:16]}", certificate.not_before)
    disk.write_file(state.issuer_chain, b"".join(each.pem for each in chain))
    return chain
