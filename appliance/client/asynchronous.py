"""
The client for asyncio. Each call runs the synchronous client's on a thread, so the two cannot differ.

A call that is cancelled goes on in its thread, and a change may then take effect.
"""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial, wraps
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar

from appliance.client.attachments import Attachments
from appliance.client.client import Client
from appliance.client.escalations import Escalations
from appliance.client.inspections import Inspections
from appliance.client.mandates import Mandates
from appliance.client.passports import Passports
from appliance.client.results import Escalation, Permit
from appliance.client.session import Session
from appliance.client.transactions import Transactions
from appliance.client.upstreams import Upstreams
from attestation.appraisal.kernel import AttestedKernel
from attestation.appraisal.trust import Trust
from attestation.encoding.keys import Signer
from attestation.errors import Escalated, FailedPrecondition

S = TypeVar("S")
R = TypeVar("R")
P = ParamSpec("P")

# The calls of one client at a time. Further ones wait.
THREADS = 64
# A wait for a human holds no thread. It asks again after this long.
WAIT_SECONDS = 1


class _Twin(Generic[S]):
    def __init__(self, plain: S, threads: ThreadPoolExecutor) -> None:
        self._plain, self._threads = plain, threads

    async def _run(self, work: Callable[[], R]) -> R:
        try:
            running = self._threads.submit(work)
        except RuntimeError as error:
            raise FailedPrecondition("the client is closed") from error
        return await asyncio.wrap_future(running)


def _awaited(
    method: Callable[Concatenate[S, P], R],
) -> Callable[Concatenate[_Twin[S], P], Coroutine[Any, Any, R]]:
    @wraps(method)
    async def call(self: _Twin[S], /, *arguments: P.args, **options: P.kwargs) -> R:
        return await self._run(partial(method, self._plain, *arguments, **options))

    return call


def _listed(
    method: Callable[Concatenate[S, P], Iterable[R]],
) -> Callable[Concatenate[_Twin[S], P], Coroutine[Any, Any, list[R]]]:
    @wraps(method)
    def whole(plain: S, /, *arguments: P.args, **options: P.kwargs) -> list[R]:
        return list(method(plain, *arguments, **options))

    return _awaited(whole)


class AsyncAttachments(_Twin[Attachments]):
    attach = _awaited(Attachments.attach)
    read = _awaited(Attachments.read)
    detach = _awaited(Attachments.detach)


class AsyncMandates(_Twin[Mandates]):
    issue = _awaited(Mandates.issue)
    delegate = _awaited(Mandates.delegate)
    endorse = _awaited(Mandates.endorse)
    reinstate = _awaited(Mandates.reinstate)
    revocation = _awaited(Mandates.revocation)


class AsyncEscalations(_Twin[Escalations]):
    waiting = _awaited(Escalations.waiting)
    approve = _awaited(Escalations.approve)
    redirect = _awaited(Escalations.redirect)
    reject = _awaited(Escalations.reject)
    terminate = _awaited(Escalations.terminate)
    defer = _awaited(Escalations.defer)

    async def watch(self) -> AsyncIterator[Escalation]:
        """What waits now, and then each new one. It asks once a second."""
        seen = set[str]()
        while True:
            waiting = await self.waiting()
            for escalation in waiting:
                if escalation.hem_id not in seen:
                    yield escalation
            seen = {each.hem_id for each in waiting}
            await asyncio.sleep(WAIT_SECONDS)


class AsyncInspections(_Twin[Inspections]):
    disclosure = _awaited(Inspections.disclosure)
    entries = _listed(Inspections.entries)
    cap_profile = _awaited(Inspections.cap_profile)
    proof = _awaited(Inspections.proof)


class AsyncTransactions(_Twin[Transactions]):
    get = _awaited(Transactions.get)
    finish = _awaited(Transactions.finish)


class AsyncUpstreams(_Twin[Upstreams]):
    set_credential = _awaited(Upstreams.set_credential)
    tools = _awaited(Upstreams.tools)


class AsyncPassports(_Twin[Passports]):
    register = _awaited(Passports.register)
    record_standing = _awaited(Passports.record_standing)
    rotate = _awaited(Passports.rotate)
    resolve = _awaited(Passports.resolve)
    delegate = _awaited(Passports.delegate)
    revoke = _awaited(Passports.revoke)
    delegations = _awaited(Passports.delegations)
    call = _awaited(Passports.call)
    receipts = _listed(Passports.receipts)
    propose = _awaited(Passports.propose)
    countersign = _awaited(Passports.countersign)
    lodge = _awaited(Passports.lodge)
    contest = _awaited(Passports.contest)


class AsyncSession(_Twin[Session]):
    """From `AsyncClient.open_session`."""

    transition = _awaited(Session.transition)
    start_transaction = _awaited(Session.start_transaction)
    acd_headers = _awaited(Session.acd_headers)
    close = _awaited(Session.close)

    def __init__(self, plain: Session, threads: ThreadPoolExecutor) -> None:
        super().__init__(plain, threads)
        self.session_id, self.so_id = plain.session_id, plain.so_id
        self.xpid, self.acd_base_uri = plain.xpid, plain.acd_base_uri
        self.attachments = AsyncAttachments(plain.attachments, threads)

    async def wait(self, hem_id: str, *, timeout: float | None = None) -> Permit:
        """The outcome of a held transition. Raises `Denied`, or `Escalated` again after `timeout` seconds."""
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        while True:
            try:
                return await self._run(partial(self._plain.wait, hem_id, timeout=0))
            except Escalated:
                if time.monotonic() >= deadline:
                    raise
            await asyncio.sleep(min(WAIT_SECONDS, deadline - time.monotonic()))


class AsyncClient(_Twin[Client]):
    """`Client`, with calls that are awaited, and lists for its iterators. It comes from `connect`."""

    list_types = _awaited(Client.list_types)
    register_party = _awaited(Client.register_party)
    revoke_party = _awaited(Client.revoke_party)
    get_status = _awaited(Client.get_status)
    set_authorities = _awaited(Client.set_authorities)
    load_policy = _awaited(Client.load_policy)
    register_type = _awaited(Client.register_type)
    submit_revocation = _awaited(Client.submit_revocation)
    designate_session = _awaited(Client.designate_session)
    move_object = _awaited(Client.move_object)
    create_object = _awaited(Client.create_object)
    list_objects = _listed(Client.list_objects)
    bind_mandate = _awaited(Client.bind_mandate)
    revoke_mandate = _awaited(Client.revoke_mandate)
    administer = _awaited(Client.administer)
    advance_phase = _awaited(Client.advance_phase)
    get_object = _awaited(Client.get_object)
    locate_object = _awaited(Client.locate_object)
    query_graph = _awaited(Client.query_graph)
    read_stream = _listed(Client.read_stream)
    get_session = _awaited(Client.get_session)
    export_audit = _awaited(Client.export_audit)

    def __init__(self, plain: Client) -> None:
        super().__init__(plain, threads := ThreadPoolExecutor(THREADS, "gec"))
        self.mandates = AsyncMandates(plain.mandates, threads)
        self.escalations = AsyncEscalations(plain.escalations, threads)
        self.inspections = AsyncInspections(plain.inspections, threads)
        self.transactions = AsyncTransactions(plain.transactions, threads)
        self.passports = AsyncPassports(plain.passports, threads)
        self.upstreams = AsyncUpstreams(plain.upstreams, threads)

    @classmethod
    async def connect(
        cls,
        address: str,
        trust: Trust,
        key: Signer,
        *,
        allow_simulated: bool = False,
        timeout: float = 30,
        on_record: Callable[[str], object] | None = None,
        streaming: bool = False,
    ) -> Self:
        """Attests the kernel, as `Client` does. `on_record` is called on another thread."""
        options = partial(Client, allow_simulated=allow_simulated, on_record=on_record, streaming=streaming)
        return cls(await asyncio.to_thread(options, address, trust, key, timeout=timeout))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        self._threads.shutdown(wait=False)
        await asyncio.to_thread(self._plain.close)

    @property
    def kernel(self) -> AttestedKernel:
        return self._plain.kernel

    async def party_id(self) -> str:
        return await self._run(lambda: self._plain.party_id)

    def attachments(self, so_id: str) -> AsyncAttachments:
        return AsyncAttachments(self._plain.attachments(so_id), self._threads)

    async def open_session(self, mandate: str, *, endorsed_eod_id: str | None = None) -> AsyncSession:
        opened = await self._run(partial(self._plain.open_session, mandate, endorsed_eod_id=endorsed_eod_id))
        return AsyncSession(opened, self._threads)

    async def resume_session(self, mandate: str, session_id: str) -> AsyncSession:
        return AsyncSession(
            await self._run(partial(self._plain.resume_session, mandate, session_id)), self._threads
        )
