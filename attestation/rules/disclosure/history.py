"""How a disclosure history follows from the log. The kernel answers with it, and the audit repeats it."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime

from msgspec import Struct
from msgspec.structs import replace

from attestation.encoding import ids
from attestation.records import events
from attestation.records.exchange.acd_history import (
    History,
    HistoryQuery,
    KernelTerms,
    Notice,
    PolicyTerms,
    SessionEvent,
    SessionTerms,
    Span,
)
from attestation.records.governance.mandate import Mandate
from attestation.records.identity.certificate import read_certificate
from attestation.records.identity.kia_revocation import KiaRevocation
from attestation.records.identity.manifest import SignedManifest
from attestation.records.log.header import Header
from attestation.rules.policies.policy import Policy

EARLIEST = datetime.min.replace(tzinfo=UTC)


class Change(Struct, frozen=True):
    """An entry that issued a manifest, or one that loaded a policy bundle."""

    log_index: int
    occurred_at: datetime
    manifest: tuple[str, KernelTerms] | None = None
    policy: PolicyTerms | None = None


@dataclass(frozen=True)
class Window:
    """The part of the log that a query is about. A session's is bounded by entries, and not by times."""

    start: datetime
    end: datetime
    session: SessionTerms | None

    @classmethod
    def of(cls, query: HistoryQuery, session: SessionTerms | None) -> "Window":
        scope, now = query.scope, query.as_of
        if session:
            return cls(
                session.opened.occurred_at, session.closed.occurred_at if session.closed else now, session
            )
        return cls(
            min(scope.at or scope.since or EARLIEST, now), min(scope.at or scope.until or now, now), None
        )

    def starts_after(self, log_index: int, occurred_at: datetime) -> bool:
        """Returns whether the entry had already taken effect at the window's start."""
        return log_index < self.session.opened.log_index if self.session else occurred_at <= self.start

    def ends_before(self, log_index: int, occurred_at: datetime) -> bool:
        if self.session:
            return self.session.closed is not None and self.session.closed.log_index < log_index
        return self.start < occurred_at and self.end <= occurred_at


def manifest_change(header: Header, event: events.ManifestIssued) -> Change:
    manifest = SignedManifest.read(event.manifest)
    claims = manifest.claims
    terms = KernelTerms(
        kernel_id=claims.kernel_keypair_fingerprint,
        operator_id=ids.kia_urn(claims.operator_identity),
        key_custody=read_certificate(claims.attestation_certificate).custody,
        conformance_level=claims.conformance_level,
        deployment_constraints=claims.deployment_constraints,
        declarations=event.declarations,
    )
    return Change(header.log_index, header.occurred_at, manifest=(manifest.hash, terms))


def policy_change(header: Header, policy: Policy) -> Change:
    terms = PolicyTerms(
        cap_profile_id=policy.profile.cap_profile_id,
        cap_profile_hash=policy.hash,
        cedar_policy_hash=policy.profile.cedar_policy_hash,
        prohibition_tier_summary=policy.prohibitions.summary,
        prohibition_coverage=policy.prohibitions.coverage,
        clearances=policy.profile.clearances,
    )
    return Change(header.log_index, header.occurred_at, policy=terms)


def notice_of(header: Header, event: events.Event) -> Notice:
    """Returns the notice for a `KiaRevoked` or a `LogRestored` event."""
    if not isinstance(event, events.KiaRevoked):
        return Notice("LOG_RESTORED", header.log_index, header.occurred_at)
    found = KiaRevocation.read(event.revocation)
    is_key = found.subject == "key"
    return Notice(
        "KEY_REVOKED" if is_key else "MANIFEST_REVOKED", header.log_index, found.effective_at, found.sha256
    )


def opened_session(header: Header, mandate: Mandate, token_hash: str, depth: int) -> SessionTerms:
    return SessionTerms(
        aep_session_id=str(header.session_id),
        agent_xpid=ids.xpid_urn(str(header.xpid)),
        mjwt_jti=mandate.jti,
        mjwt_sha256=token_hash,
        cnf_fingerprint=mandate.cnf.jwk.fingerprint,
        delegation_chain_depth=depth,
        mandate_scope_type="SLICE" if depth else "FULL",
        opened=SessionEvent(header.log_index, header.occurred_at),
    )


def closed_session(session: SessionTerms, header: Header, event: events.SessionClosed) -> SessionTerms:
    closed = SessionEvent(header.log_index, header.occurred_at)
    return replace(session, closed=closed, closure_reason=event.closure_reason)


def compile_history(
    log_id: str,
    query: HistoryQuery,
    session: SessionTerms | None,
    changes: Iterable[Change],
    notices: Iterable[Notice],
) -> History:
    """
    Returns the history from the entries below the query's log size, which must be in the order of the log.

    Of the changes before the window, only the last manifest and the last bundle are needed.
    """
    window = Window.of(query, session)
    spans = _spans(window, changes)
    named = keys_and_manifests(spans)
    # A restore does not record which entries it lost, so every later one is listed.
    relevant = (
        each
        for each in notices
        if (each.sha256 in named if each.sha256 else each.effective_at >= window.start)
    )
    return History(1, log_id, query, tuple(spans), tuple(relevant), session)


def keys_and_manifests(spans: Iterable[Span]) -> set[str]:
    """Returns the fingerprints and hashes that a revocation would have to name to affect these spans."""
    return {name for span in spans for name in (span.kernel.kernel_id, *span.manifests)}


def _spans(window: Window, changes: Iterable[Change]) -> list[Span]:
    """Returns a span for the terms at the window's start, and another for each later change of them."""
    spans: list[Span] = []
    manifest: tuple[str, KernelTerms] | None = None
    policy: PolicyTerms | None = None
    for change in changes:
        if window.ends_before(change.log_index, change.occurred_at):
            break
        manifest, policy = change.manifest or manifest, change.policy or policy
        if manifest is None:
            continue
        name, kernel = manifest
        if window.starts_after(change.log_index, change.occurred_at):
            spans = [Span(window.start, window.end, kernel, policy, (name,))]
        elif spans and (spans[-1].kernel, spans[-1].policy) == (kernel, policy):
            if change.manifest:
                spans[-1] = replace(spans[-1], manifests=(*spans[-1].manifests, name))
        else:
            if spans:
                spans[-1] = replace(spans[-1], end=change.occurred_at)
            spans.append(Span(change.occurred_at, window.end, kernel, policy, (name,)))
    return spans
