"""Which certificates a kernel may present to browsers. The kernel and the audit both check this."""

from collections.abc import Collection, Iterable
from datetime import datetime
from itertools import pairwise

from asn1crypto import x509 as asn1

from attestation.encoding import base64url, times
from attestation.encoding.keys import spki_hash
from attestation.errors import Malformed
from attestation.platforms.certificates import HASHES, X509, leaf_first
from attestation.records import events

MAX_CERTIFICATES, MAX_CHAIN_BYTES = 8, 32 << 10
SERVER_AUTH, ANY_USAGE = "1.3.6.1.5.5.7.3.1", "2.5.29.37.0"
ALTERNATIVE_NAMES, KEY_USAGE, BASIC_CONSTRAINTS = "2.5.29.17", "2.5.29.15", "2.5.29.19"


def check_chain(
    blocks: Iterable[bytes], keys: Collection[str], name: str, at: datetime
) -> events.WebCertificateInstalled:
    """
    Orders a chain, checks that a server with one of `keys` can use it for `name`, and returns its event.

    This catches an operator's mistakes. Whether the authority is trusted is for each browser to decide.
    """
    given = list(dict.fromkeys(blocks))
    if not 0 < len(given) <= MAX_CERTIFICATES or sum(map(len, given)) > MAX_CHAIN_BYTES:
        raise Malformed(
            f"a chain must have 1 to {MAX_CERTIFICATES} certificates, in at most {MAX_CHAIN_BYTES >> 10} KiB"
        )
    chain = leaf_first(given)
    leaf = chain[0]
    if (key := spki_hash(leaf.key)) not in keys:
        raise Malformed(
            f"the certificate {leaf.name} is for the key {key}, which this kernel does not hold; "
            "have the authority sign the output of `gec certificate request`"
        )
    try:
        _check_server(leaf, name)
    except (ValueError, TypeError) as error:
        raise Malformed(f"the certificate {leaf.name} has a damaged extension") from error
    for below, (certificate, issuer) in enumerate(pairwise(chain)):
        if not issuer.is_authority or (issuer.max_path_length is not None and issuer.max_path_length < below):
            raise Malformed(f"{issuer.name} is not an authority that may issue {certificate.name}")
        if not certificate.is_signed_by(issuer):
            raise Malformed(
                f"{issuer.name} did not sign the certificate {certificate.name}, "
                "or used a key or an algorithm that browsers refuse"
            )
        if issuer.usages is not None and not issuer.usages & {SERVER_AUTH, ANY_USAGE}:
            raise Malformed(f"the authority {issuer.name} may not issue certificates for servers")
    for each in chain:
        if not each.not_before <= at <= each.not_after:
            raise Malformed(
                f"the certificate {each.name} is valid from {times.show(each.not_before)} "
                f"to {times.show(each.not_after)}, and the kernel's time is {times.show(at)}"
            )
    encoded = tuple(base64url.encode(each.der) for each in chain)
    return events.WebCertificateInstalled(key, name, encoded, min(each.not_after for each in chain))


def check_name(leaf: X509, name: str) -> None:
    """Checks the subject alternative names. Browsers ignore the common name (RFC 9525 §6.3)."""
    extension = leaf.extensions.get(ALTERNATIVE_NAMES)
    listed = asn1.GeneralNames.load(extension) if extension else ()
    # The raw bytes keep an international name in its ASCII form.
    names = [each.chosen.contents.decode("ascii").lower() for each in listed if each.name == "dns_name"]
    parent = name.partition(".")[2]
    if name not in names and not ("." in parent and f"*.{parent}" in names):
        found = f"is for {', '.join(names)}" if names else "has no DNS name as a subject alternative name"
        raise Malformed(f"the certificate {found}, but the host in public_url is {name}")


def _check_server(leaf: X509, name: str) -> None:
    check_name(leaf, name)
    constraints, usage = leaf.extensions.get(BASIC_CONSTRAINTS), leaf.extensions.get(KEY_USAGE)
    if constraints and asn1.BasicConstraints.load(constraints)["ca"].native:
        raise Malformed("the certificate is an authority's; ask for a server's certificate")
    if leaf.usages is not None and SERVER_AUTH not in leaf.usages:
        raise Malformed("the certificate's extended key usage lacks server authentication (serverAuth)")
    if usage and "digital_signature" not in asn1.KeyUsage.load(usage).native:
        raise Malformed("the certificate's key usage lacks digitalSignature, which TLS 1.3 needs")
    if leaf.hash not in HASHES:
        raise Malformed(f"the certificate is signed with {leaf.hash}, which browsers refuse")
