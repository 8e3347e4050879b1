"""Offline verification of a PEER Transaction Record that arrives as `application/soos-ptr+json`."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

from attestation.appraisal.certified import appraise_certified, certificate_at, check_operator
from attestation.appraisal.platform import check_simulation
from attestation.appraisal.trust import Trust
from attestation.encoding import canonical, times
from attestation.encoding.canonical import JsonObject
from attestation.encoding.ids import Name, kia_urn
from attestation.errors import VerificationError, checking
from attestation.records.exchange.ptr import Nonces, Terms, nonce_hash
from attestation.records.identity.certificate import Certificate, verify_certificate
from attestation.rules.peers import identities_in

WHAT = "the PTR"
NONCES = "initiating_nonce", "responding_nonce"


@dataclass(frozen=True)
class VerifiedPtr:
    """
    The terms of a transaction that the responding kernel has countersigned, as `verify_ptr` returns them.

    `initiating_kia` and `responding_kia` identify the kernels by the keys that they had at `initiated_at`.
    `earlier_responding_kias` are the identities that the responding kernel had before, oldest first.
    `responder` is the name of the responding agent, or None for the default agent, which that kernel's
    operator chose with `Client.designate_session`. `simulated` says whether the responding kernel runs on
    simulated hardware. The record's `domain_transaction_ref` is left out, because no signature covers it.
    """

    ptxn_id: str
    initiating_kia: str
    responding_kia: str
    earlier_responding_kias: tuple[str, ...]
    initiated_at: datetime
    transaction_class: str
    rgp_resource_id: str
    acd_session_id: str | None
    responder: str | None
    simulated: bool


def verify_ptr(
    record: bytes | str, trust: Trust, *, at: datetime | None = None, allow_simulated: bool = False
) -> VerifiedPtr:
    """
    Verifies a PEER Transaction Record (PTR) offline, with a trust file for the responding kernel.

    A valid record shows that the kernel agreed to the transaction. It does not show who sent the record, or
    that the transaction is still open. `at` is the time of verification, by default the current time. A
    kernel on simulated hardware is accepted only with `allow_simulated`.

    Raises `VerificationError` if a check fails, and `Malformed` if `record` is not a JSON object.
    """
    fields, at = canonical.parse_object(record, WHAT), times.or_now(at)
    with checking(WHAT):
        signature = canonical.convert(
            fields.pop("responding_gec_countersignature", None), str, "responding_gec_countersignature"
        )
        kernels = trust.serving_kernels
        if (carried := fields.pop("responding_gec_certificate", None)) is not None:
            token = canonical.convert(carried, str, "responding_gec_certificate")
            kernels = [*kernels, verify_certificate(token, trust.operators)]
        terms = _read_terms(fields)
        began = times.parse(terms.initiated_at)
        certificate = _certificate_of(terms.responding_principal_kia, kernels, began)
        terms.check_countersigned(signature, certificate.kernel_key.key)
        certificate.check_valid(began)
        if began > at + times.CLOCK_SKEW:
            raise VerificationError(f"the transaction begins at {terms.initiated_at}, which is in the future")
        # Check at the time of verification, because whoever holds a retired or revoked key can backdate.
        trust.check_kernel(certificate, at)
        earlier = _vouched_for(identities_in(certificate)[:-1], certificate, trust)
        check_simulation(simulated := appraise_certified(certificate, trust, began), allow_simulated)
    return VerifiedPtr(
        terms.ptxn_id,
        terms.initiating_principal_kia,
        terms.responding_principal_kia,
        earlier,
        began,
        terms.transaction_class,
        terms.rgp_resource_id,
        terms.acd_session_id,
        terms.responder or None,
        simulated,
    )


def _vouched_for(kias: tuple[str, ...], certificate: Certificate, trust: Trust) -> tuple[str, ...]:
    """Returns the earlier identities, from the first that is known to be of the certificate's operator."""
    for position, kia in enumerate(kias):
        with suppress(VerificationError):
            check_operator(kia, certificate, trust)
            return kias[position:]
    return ()


def _read_terms(fields: JsonObject) -> Terms:
    """Returns the signed terms. If the record has the nonces in place of their hashes, it checks the id."""
    if "domain_transaction_ref" in fields:
        canonical.convert(fields.pop("domain_transaction_ref"), Name, "domain_transaction_ref")
    if not (given := {name: fields.pop(name) for name in NONCES if name in fields}):
        return canonical.convert(fields, Terms, "its terms")
    nonces = canonical.convert(given | {"ptxn_id": fields.get("ptxn_id")}, Nonces, "its nonces")
    hashes = {f"{name}_sha256": nonce_hash(nonce) for name, nonce in given.items()}
    terms = canonical.convert(hashes | fields, Terms, "its terms")
    terms.check_derives(nonces)
    return terms


def _certificate_of(kia: str, kernels: list[Certificate], began: datetime) -> Certificate:
    own = [each for each in kernels if kia_urn(each.kernel_key.fingerprint) == kia and not each.shadow_of]
    if not own:
        raise VerificationError(f"the trust file does not list a certificate of the responding kernel, {kia}")
    return certificate_at(own, began)
