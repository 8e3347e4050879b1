"""
Downloads the collateral for a machine's hardware.

This runs on the operator's machine, never in a kernel.
"""

import asyncio
import re
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime
from http import HTTPStatus
from urllib.parse import urlsplit

import dcap_qvl
from asn1crypto import x509 as asn1

from appliance.host import vendors
from appliance.host.remote import Remote
from attestation.encoding import canonical, der
from attestation.encoding.digests import sha256_hex
from attestation.errors import Malformed, NotFound, Unavailable, VerificationError, checking
from attestation.platforms import azure, tdx
from attestation.platforms.amd_certificates import AMD_ROOTS
from attestation.platforms.certificates import X509, certificates_among
from attestation.platforms.snp import REPORT_BYTES, Chip, SnpPolicy, find_chain, verify_snp_report
from attestation.records.identity.certificate import MAX_CHAIN

# AMD's service returns HTTP 429 if a request is repeated within a few seconds.
ATTEMPTS, PAUSE_SECONDS, MAX_PAUSE_SECONDS = 4, 10, 30
INTEL_SECONDS = 120


@dataclass(frozen=True)
class Sources:
    """The vendors' services, or mirrors of them."""

    amd: str = vendors.AMD_URL
    intel: str = vendors.INTEL_URL
    # The default is the issuer address in each of Google's certificates.
    google: str | None = None


@dataclass(frozen=True)
class Fetched:
    """Collateral with which the report has been verified."""

    file_name: str
    data: bytes
    not_after: datetime
    # True if the collateral's root is neither AMD's nor Intel's.
    simulated: bool
    # Values from the report, under the names that a trust file uses.
    facts: dict[str, object]


def signed_part(data: bytes) -> bytes:
    """Returns the SEV-SNP report inside an Azure HCL report, or any other data unchanged."""
    return azure.read_hcl_report(data).snp_report if data.startswith(azure.MAGIC) else data


def fetch_collateral(
    report: bytes, known: Sequence[bytes], sources: Sources, now: datetime, *, allow_simulated: bool = False
) -> Fetched:
    """
    Fetches and verifies the collateral for `report`, which is an SEV-SNP report or a TDX quote.

    The download is skipped if the `known` certificates chain to AMD's root, or to any root if
    `allow_simulated` is set.
    """
    if len(report) == REPORT_BYTES:
        return _from_amd(report, certificates_among(known), sources.amd, now, allow_simulated)
    return _from_intel(report, sources.intel, now)


def fetch_tpm_issuers(certificate: bytes, sources: Sources) -> list[X509]:
    """Downloads the issuers of Google's attestation key certificate, and returns them with the root last."""
    chain = [X509.read(certificate)]
    while not chain[-1].is_signed_by(chain[-1]):
        if len(chain) > MAX_CHAIN:
            raise VerificationError("the TPM's certificates do not end in a root")
        origin, path = _issuer_address(chain[-1])
        with closing(Remote("Google's service", sources.google or origin, None, proxied=True)) as remote:
            found = _certificates(remote, path)
        issuer = next(filter(chain[-1].is_signed_by, found), None)
        if issuer is None:
            raise VerificationError(f"{remote.name} did not send the issuer of {chain[-1].name}")
        chain.append(issuer)
    return chain[1:] or chain


def _from_amd(report: bytes, known: list[X509], url: str, now: datetime, allow_simulated: bool) -> Fetched:
    chip, chain = Chip.of(report), find_chain(report, known, now, None if allow_simulated else AMD_ROOTS)
    if chain is None or chain[0].not_after - now < vendors.RENEW_WITHIN:
        downloaded = _download_for(chip, url)
        # AMD does not publish VLEKs, so a VLEK must come from the host.
        chain = find_chain(report, downloaded, now) or find_chain(report, [*known, *downloaded], now)
    if chain is None:
        raise VerificationError(f"no certificate fits the report: {vendors.describe_download(chip)}")
    leaf, *issuers = chain
    root = issuers[-1].sha256
    policy = SnpPolicy({root: AMD_ROOTS.get(root, chip.products[0])})
    found = verify_snp_report(report, leaf.der, [each.der for each in issuers], policy, now)
    facts: dict[str, object] = {
        "product": found.product,
        "chip_id": chip.chip_id.hex(),
        "tcb": found.reported_tcb,
        "launch_measurement": found.measurement.hex(),
    }
    if any(found.id_key_digest):
        facts |= {"id_key_digest": found.id_key_digest.hex(), "guest_svn": found.guest_svn}
    data, not_after = b"".join(each.pem for each in chain), min(each.not_after for each in chain)
    return Fetched("certificates.pem", data, not_after, root not in AMD_ROOTS, facts)


def _download_for(chip: Chip, url: str) -> list[X509]:
    found, failures = [], []
    with closing(Remote("AMD's key service", url, None, proxied=True)) as remote:
        for product in chip.products:
            try:
                if chip.signing_key == "vcek":
                    found += _certificates(remote, vendors.vcek_path(chip, product))
                found += _certificates(remote, vendors.chain_path(chip, product))
            except NotFound as error:
                failures.append(str(error))
    if not found:
        raise Unavailable("; ".join(failures))
    return found


def _from_intel(quote: bytes, url: str, now: datetime) -> Fetched:
    async def download() -> str:
        async with asyncio.timeout(INTEL_SECONDS):
            return str((await dcap_qvl.get_collateral(url, quote)).to_json())

    tdx.read_tdx_quote(quote)
    try:
        text = asyncio.run(download())
    except (ValueError, RuntimeError, TimeoutError) as error:
        reason = tdx.in_one_line(error) or "the request took too long"
        raise Unavailable(f"cannot get the collateral from {urlsplit(url).hostname}: {reason}") from error
    # The library adds this host's own certificates. Without them, the collateral suits every host of its
    # type.
    fields = canonical.parse_object(text, "the collateral")
    text = canonical.encode(
        {name: each for name, each in fields.items() if name != "pck_certificate_chain"}
    ).decode()
    policy = tdx.TdxPolicy(sha256_hex(tdx.root_of(quote)), tdx.ANY_STATUS)
    found = tdx.verify_tdx_quote(quote, text, now, policy)
    facts: dict[str, object] = {"tcb_status": found.status, "launch_measurement": found.claims.mr_td.hex()}
    return Fetched("collateral.json", text.encode(), tdx.expiry_of(text), found.test_root is not None, facts)


def _issuer_address(certificate: X509) -> tuple[str, str]:
    """
    Returns the origin and path of the certificate's issuer.

    The certificate comes from a machine that is not yet attested, so only Google's hosts are accepted.
    """
    try:
        descriptions = asn1.Certificate.load(certificate.der).authority_information_access_value or ()
        addresses = [
            each["access_location"].native
            for each in descriptions
            if each["access_method"].native == "ca_issuers"
        ]
    except ValueError as error:
        raise Malformed(f"the certificate {certificate.name} is damaged") from error
    for address in addresses:
        if found := re.fullmatch(rf"https?://({vendors.GOOGLE_HOSTS})(/[\w./-]+)", str(address), re.ASCII):
            return f"https://{found[1]}", found[2]
    raise VerificationError(
        f"the certificate {certificate.name} names no issuer at Google; get its chain yourself, "
        "and list it under tpm.ek_intermediates"
    )


def _certificates(remote: Remote, target: str) -> list[X509]:
    path, _, query = target.partition("?")
    url = remote.at(path).copy_merge_params(query) if query else remote.at(path)
    for attempts_left in reversed(range(ATTEMPTS)):
        reply = remote.send(url, {})
        if reply.status != HTTPStatus.TOO_MANY_REQUESTS or not attempts_left:
            break
        time.sleep(min(reply.retry_after or PAUSE_SECONDS, MAX_PAUSE_SECONDS))
    if reply.status != HTTPStatus.OK:
        lacking = reply.status in (HTTPStatus.BAD_REQUEST, HTTPStatus.NOT_FOUND)
        raise (NotFound if lacking else Unavailable)(f"{remote.name} returned HTTP {reply.status} for {path}")
    with checking(remote.name, Unavailable):
        return certificates_among(der.parse_all(reply.body, "its response"))
