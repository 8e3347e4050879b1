"""One operation's turn at the log: it reads the state, and records all of its entries or none."""

from collections.abc import Callable, Sequence

from appliance.kernel.decision import Draft, Moment
from appliance.ledger.log import Log
from appliance.ledger.quota import Quota
from attestation.errors import Overloaded, Unavailable, checking
from attestation.records import events
from attestation.records.entry import Entry, Request
from attestation.records.proof import Proof

# Past the backlog's bound, authority can still be withdrawn and the kernel can stay attested.
DESPITE_BACKLOG = (events.MandateRevoked, events.ManifestIssued)


class Transaction:
    def __init__(self, log: Log, moment: Moment, refusals: Quota, backlog_full: bool) -> None:
        self.state = log.state
        self.moment = moment
        self.now = moment.now
        self.checkpoint = log.chain.checkpoint
        self._log = log
        self._refusals = refusals
        self._backlog_full = backlog_full

    @property
    def size(self) -> int:
        return self._log.chain.tree.size

    def record(self, drafts: Sequence[Draft], request: Request | None = None) -> list[Entry]:
        for draft in drafts:
            self._check_recordable(draft.event, request)
        return [self._log.append(draft, self.moment, request) for draft in drafts]

    def once(self, proof: Proof, decide: Callable[[], Sequence[Draft]]) -> list[Entry]:
        """Decides and records. A call that was answered before gets the entries of that answer."""
        proof.check_fresh(self.now)
        request = Request(proof.caller, proof.claims.jti, proof.claims.method, proof.claims.body_sha256)
        if answered := self._log.answers.find(request):
            return [self._log.entry(index) for index in answered]
        return self.record(decide(), request)

    def entry(self, index: int) -> Entry:
        return self._log.entry(index)

    def _check_recordable(self, event: events.Event, request: Request | None) -> None:
        if self._backlog_full and not isinstance(event, DESPITE_BACKLOG):
            raise Overloaded("too many entries wait for the transparency service; only revocations are taken")
        if not isinstance(event, events.WITHOUT_ATTESTATION):
            identity = self.state.require_identity()
            with checking("the kernel is not attested", Unavailable):
                identity.certificate.check_valid(self.now)
                identity.manifest.claims.check_fresh(self.now)
        # Strangers share one quota, since they can make keys at will. A revoked agent has its own.
        if isinstance(event, events.UnprovenCallerDenied):
            self._refusals.take(self.now)
        elif isinstance(event, events.MandateDenied):
            self._refusals.take(self.now, request.caller if request else None)
