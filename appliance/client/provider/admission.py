"""The resource provider's side of the Agent Compliance Disclosure handshake (ACD §7)."""

import logging
import math
import re
import threading
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from urllib.parse import quote

from appliance.client.provider.cache import Cached, Instant, RecordCache
from appliance.client.provider.feed import Feed
from appliance.client.provider.refusals import Refusals
from appliance.client.site import ClientCertificate, Site, https_url, tls_context
from appliance.wire import routes
from attestation.appraisal.disclosure import (
    Requirements,
    ValidatedAcd,
    ValidationContext,
    check_binding,
    check_current,
    check_session,
    validate,
)
from attestation.appraisal.trust import Trust
from attestation.encoding import canonical, durable, times
from attestation.encoding.canonical import JsonObject
from attestation.encoding.digests import sha256_hex
from attestation.encoding.files import FilePath
from attestation.errors import AcdRejected, GecError, Malformed, Overloaded, Unavailable, VerificationError
from attestation.records.exchange import acd
from attestation.records.exchange.acd_proof import SignedBy

DEFAULT_MAX_AGE, DEFAULT_POLL_INTERVAL = timedelta(minutes=5), timedelta(seconds=15)
# A record admits an agent for at most this long after the request that confirmed it. This leaves the
# middleware time to refuse a revoked agent within 30 s.
MAX_STALENESS = timedelta(seconds=25)
MAX_HANDSHAKES = 8
MAX_LOGGED_ACTIONS = 64

logger = logging.getLogger(__name__)


def query_acd(
    url: str,
    trust: Trust,
    *,
    jurisdiction: str,
    xpid: str | None = None,
    at: datetime | None = None,
    allow_simulated: bool = False,
    timeout: float = 30,
    requirements: Requirements | None = None,
    mandate: str | None = None,
    action: str | None = None,
    session_id: str | None = None,
) -> ValidatedAcd:
    """
    Attests a kernel, fetches a fresh Agent Compliance Disclosure (ACD) Record from it, and validates it.

    `url` is a session's `acd_base_uri`, with or without /.well-known/soos-acd at the end. The function
    connects to whichever host `url` specifies, so if an agent supplied the URL, first check that you intend
    to call that host. `Provider` makes this check for you.

    - `jurisdiction` is the code of the jurisdiction that the record must cover.
    - `xpid` is the pseudonym of the agent that the record must describe.
    - `at` is the time at which to validate the record. The default is now.
    - `requirements` are your own conditions on the record.
    - `mandate` is a Mandate JWT that must be the one in the record, and `action` is an action that it must
      grant.
    - `session_id` is the session that the record must have been issued for.

    Raises `AcdRejected` if the record fails validation, `VerificationError` if attestation fails or the
    kernel refuses the query, and `Unavailable` if the kernel is unreachable.
    """
    context = ValidationContext(
        trust,
        jurisdiction,
        xpid,
        allow_simulated,
        requirements or Requirements(),
        mandate,
        action,
        session_id,
    )
    with closing(Site(url, trust, allow_simulated=allow_simulated, timeout=timeout, at=at)) as site:
        base = (
            https_url(url).raw_path.decode().partition("?")[0].rstrip("/").removesuffix(acd.WELL_KNOWN_PATH)
        )
        return validate(site.get(base + acd.WELL_KNOWN_PATH), context, times.or_now(at), site.kernel)


class Provider:
    """
    Decides whether to admit agents to an API, by checking each one against the same requirements.

    It fetches and validates each session's Agent Compliance Disclosure (ACD) Record, and caches the record
    until it expires or is older than `requirements.max_age` (five minutes by default). It uses a cached
    record only while the kernel's revocation feed confirms it, so it refuses a revoked agent within 30
    seconds. A provider is thread-safe.

    - `kernels` are the only origins that it may connect to, such as https://gec.example:8443.
    - `jurisdiction` is the code of the jurisdiction that each record must cover.
    - `log` is the path of the compliance log, to which it appends each verdict and record.
    - `requirements` are your own conditions on each record.
    - `certificate` is a pair of paths: a PEM certificate chain and its private key. With it, the provider
      identifies itself to kernels and reports its verdicts to them.
    - `poll_interval` is how long it uses a record before it polls the feed again, from zero to 25 seconds.
      With None, it polls only if the cached record would make it refuse an action, so it may admit a revoked
      agent for as long as `max_age`.

    The constructor raises `Malformed` if an argument is invalid, and `Unavailable` if it cannot write the
    log.
    """

    def __init__(
        self,
        trust: Trust,
        *,
        kernels: Sequence[str],
        jurisdiction: str,
        log: FilePath,
        requirements: Requirements | None = None,
        certificate: ClientCertificate | None = None,
        allow_simulated: bool = False,
        timeout: float = 10,
        poll_interval: timedelta | None = DEFAULT_POLL_INTERVAL,
    ) -> None:
        is_in_range = isinstance(poll_interval, timedelta) and timedelta() <= poll_interval <= MAX_STALENESS
        if not (is_in_range or poll_interval is None):
            raise Malformed(
                f"poll_interval must be None or a timedelta of 0 to {MAX_STALENESS.seconds} seconds"
            )
        required = requirements or Requirements()
        required = replace(required, max_age=DEFAULT_MAX_AGE) if required.max_age is None else required
        code = canonical.convert(jurisdiction, acd.JurisdictionCode, "jurisdiction")
        self._context = ValidationContext(trust, code, None, allow_simulated, required)
        self._origins = [
            str(https_url(each)).rstrip("/") for each in canonical.convert(kernels, list[str], "kernels")
        ]
        self._log, self._certificate, self._timeout = Path(log), certificate, timeout
        self._cache, self._refusals = RecordCache(), Refusals()
        self._poll_seconds = math.inf if poll_interval is None else poll_interval.total_seconds()
        self._feeds = {each: Feed(partial(self._attest, each), trust, timeout) for each in self._origins}
        self._lock = threading.Lock()
        self._handshakes = threading.BoundedSemaphore(MAX_HANDSHAKES)
        tls_context(certificate)
        self._append(b"")

    def admit(
        self,
        acd_base_uri: str,
        caller: str,
        *,
        xpid: str | None = None,
        mandate: str | None = None,
        action: str | None = None,
        signed_by: SignedBy = "agent",
        session_id: str | None = None,
    ) -> ValidatedAcd:
        """
        Returns the agent's validated record if the agent may be granted access.

        `acd_base_uri` is the agent's `Session.acd_base_uri`. `caller` is the fingerprint of the agent's key
        (`Jwk.fingerprint`). You must first verify that the agent holds that key, as `AcdMiddleware` does.
        `xpid`, `mandate`, `action` and `session_id` are optional checks, as in `query_acd`.

        Set `signed_by` to "kernel" for a request from a kernel's gateway. `caller` must then be the
        fingerprint of the attested kernel key that signed the record.

        Raises `VerificationError` or its subclass `AcdRejected` if access must be refused, `Unavailable` if
        the kernel is unreachable or the compliance log cannot be written, and `Overloaded` if too many
        handshakes are in progress.
        """
        origin, path = self._split_base_uri(acd_base_uri)
        cached = self._cached(origin + path, caller, signed_by, xpid)
        if cached and self._still_holds(origin, path, cached, self._interval(cached, action)):
            check_session(cached.found.record, session_id)
            check_binding(cached.found.record, mandate, None)
        else:
            context = replace(self._context, xpid=xpid, mandate=mandate, session_id=session_id)
            request = ascii((origin, path, caller, signed_by, xpid, mandate, session_id)).encode()
            with self._refusals.attempt(sha256_hex(request)):
                if not self._handshakes.acquire(timeout=self._timeout):
                    raise Overloaded("too many compliance handshakes are in progress")
                try:
                    cached = self._handshake(origin, path, caller, signed_by, context)
                finally:
                    self._handshakes.release()
        if action is not None:
            self._check_action(cached, mandate, action)
        if cached.asked_at.seconds_ago() > max(MAX_STALENESS.total_seconds(), self._poll_seconds):
            raise Unavailable(f"the answer of {origin} took too long to show that the agent is not revoked")
        return cached.found

    def _split_base_uri(self, base_uri: str) -> tuple[str, str]:
        """
        Returns the origin and the path of a session's base URI, if the origin is allowed.

        A URI without a session path is rejected: the designated session can change, so its record cannot be
        cached.
        """
        found = re.fullmatch(rf"(https://[^/?#@]+)({routes.SESSIONS}/[A-Za-z0-9_-]{{1,64}})", base_uri)
        origin = found and found[1].removesuffix(":443")
        if found is None or origin not in self._origins:
            raise VerificationError(
                "the base URI does not identify a session at one of the kernels which this provider calls"
            )
        return str(origin), found[2]

    def _cached(self, base_uri: str, caller: str, signed_by: SignedBy, xpid: str | None) -> Cached | None:
        """Returns the session's cached record if it is current and describes this caller."""
        if (cached := self._cache.get(base_uri)) is None:
            return None
        record = cached.found.record
        # A kernel that has rotated its key since the record was cached must be attested again.
        if signed_by == "kernel" and cached.found.kernel_id != caller:
            return None
        if xpid and not record.agent_xpid.endswith(f":{xpid}"):
            return None
        if signed_by != "kernel":
            _check_holder(record.cnf_fingerprint, caller)
        with suppress(AcdRejected):
            check_current(record, self._context.requirements, times.or_now(None))
            return cached
        return None

    def _check_action(self, cached: Cached, mandate: str | None, action: str) -> None:
        """
        Checks that the agent may take the action, and logs the first refusal of each action under a record.

        Such a refusal is not a verdict on the record. If it were reported as one, three requests after the
        withdrawal of a consent would freeze the object (ALE-063).
        """
        try:
            check_binding(cached.found.record, mandate, action)
        except AcdRejected as rejection:
            if action not in cached.refused_actions and len(cached.refused_actions) < MAX_LOGGED_ACTIONS:
                outcome: JsonObject = {"version": 1, "outcome": "REFUSED", "action": action}
                record = canonical.parse_object(cached.found.text, "the ACD Record")
                self._log_outcome(record, outcome | {"failed_field": rejection.failed_field})
                cached.refused_actions.add(action)
            raise

    def _interval(self, cached: Cached, action: str | None) -> float:
        """Returns how long a confirmation lasts. A refusal that a human may have lifted needs a fresh one."""
        record = cached.found.record
        is_held_back = record.hem_status != "ACTIVE" or action in record.withheld_actions
        return 0 if action is not None and is_held_back else self._poll_seconds

    def _still_holds(self, origin: str, path: str, cached: Cached, interval: float) -> bool:
        """Returns whether the kernel has confirmed the record recently, and polls its feed if it has not."""
        if cached.asked_at.seconds_ago() < interval:
            return True
        if not cached.polling.acquire(timeout=self._timeout):
            raise Overloaded(f"the revocation feed of {origin} has not answered an earlier poll")
        try:
            if self._cache.get(origin + path) is not cached:
                return False
            if cached.asked_at.seconds_ago() < interval:
                return True
            asked_at = Instant.now()
            status = self._feeds[origin].status(cached.found)
            if status.holds:
                cached.asked_at = asked_at
            elif status.withdrawal:
                self._cache.remove(origin + path, cached)
                record = canonical.parse_object(cached.found.text, "the ACD Record")
                self._log_outcome(record, {"version": 1, "outcome": "WITHDRAWN", "event": status.withdrawal})
            return status.holds
        finally:
            cached.polling.release()

    def _attest(self, origin: str) -> Site:
        return Site(
            origin,
            self._context.trust,
            allow_simulated=self._context.allow_simulated,
            timeout=self._timeout,
            certificate=self._certificate,
        )

    def _handshake(
        self, origin: str, path: str, caller: str, signed_by: SignedBy, context: ValidationContext
    ) -> Cached:
        with closing(self._attest(origin)) as site:
            if signed_by == "kernel" and site.kernel.certificate.kernel_key.fingerprint != caller:
                raise VerificationError("the caller's key is not the current key of the session's kernel")
            asked_at = Instant.now()
            text = site.get(path + acd.WELL_KNOWN_PATH)
            document = canonical.parse_object(text, "the ACD Record")
            # Check the caller first. Otherwise, anyone who knew the base URI could cause failures to be
            # reported against the agent.
            if signed_by != "kernel":
                _check_holder(document.get("cnf_fingerprint"), caller)
            try:
                found = validate(text, context, times.or_now(None), site.kernel)
            except AcdRejected as rejection:
                details = {
                    name: getattr(rejection, name)
                    for name in ("failed_layer", "failed_field", "denial_reason")
                }
                self._record_verdict(site, document, {"version": 1, "outcome": "FAILED", **details})
                raise
            self._record_verdict(site, document, {"version": 1, "outcome": "PASSED"})
        self._cache.put(origin + path, cached := Cached(found, asked_at))
        return cached

    def _record_verdict(self, site: Site, record: JsonObject, verdict: JsonObject) -> None:
        """
        Writes the verdict to the compliance log, which must precede access (ACD §7.3).

        Reporting the verdict to the kernel is best-effort.
        """
        name = str(record.get("acd_session_id"))
        self._log_outcome(record, verdict)
        if self._certificate:
            try:
                site.post(f"{routes.VERDICTS}/{quote(name, safe='')}", canonical.encode(verdict))
            except GecError as error:
                logger.warning("cannot report the verdict on %s to the kernel: %s", name, error)

    def _log_outcome(self, record: JsonObject, outcome: JsonObject) -> None:
        about = {"acd_session_id": str(record.get("acd_session_id")), "at": times.or_now(None)}
        self._append(canonical.encode(outcome | about | {"record": record}) + b"\n")

    def _append(self, line: bytes) -> None:
        try:
            with self._lock, durable.opened(Path(self._log), "ab", 0o600) as file:
                file.write(line)
        except OSError as error:
            raise Unavailable(f"cannot write the compliance log {self._log}: {error.strerror}") from error


def _check_holder(holder: object, caller: str) -> None:
    if holder != caller:
        raise VerificationError("the record is not about the holder of the caller's key")
