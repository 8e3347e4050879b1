"""The order in which waiting operations reach the writer: withdrawals first, then each caller in turn."""

import threading
from collections import OrderedDict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Generic, NamedTuple, TypeVar

from attestation.errors import Overloaded, Unavailable

T = TypeVar("T")

MAX_WAITING = 4096


class Origin(NamedTuple):
    """The caller or network source of an operation. The kernel's own operations have none."""

    caller: str | None = None
    urgent: bool = False


_origin = ContextVar("origin", default=Origin())  # noqa: B039 (it is immutable)


@contextmanager
def on_behalf_of(origin: Origin) -> Iterator[None]:
    """Attributes the operations that the current task submits to `origin`."""
    earlier = _origin.get()
    _origin.set(origin)
    try:
        yield
    finally:
        # `reset` would fail for a stream that is closed by another task.
        _origin.set(earlier)


def current_origin() -> Origin:
    return _origin.get()


class FairQueue(Generic[T]):
    """
    A thread-safe queue in which a caller with many waiting operations delays another by only one of them.

    The operations of one caller keep their order, except that urgent ones come first.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        # The key is True for the urgent operations. Each value is in the order of the callers' turns.
        self._waiting: dict[bool, OrderedDict[str | None, deque[T]]] = {
            True: OrderedDict(),
            False: OrderedDict(),
        }
        self._size = 0
        self._open = True

    def qsize(self) -> int:
        return self._size

    def put(self, item: T) -> None:
        caller, urgent = _origin.get()
        with self._changed:
            if not self._open:
                raise Unavailable("the kernel is stopping")
            # Admission control limits the number of urgent operations.
            if self._size >= MAX_WAITING and not urgent:
                raise Overloaded(f"{MAX_WAITING} requests are waiting; try again later")
            self._waiting[urgent].setdefault(caller, deque()).append(item)
            self._size += 1
            self._changed.notify()

    def wait(self) -> bool:
        """Blocks until an operation is waiting. Returns False once the queue is closed and empty."""
        with self._changed:
            self._changed.wait_for(lambda: self._size or not self._open)
            return self._size > 0

    def take(self, *, urgent: bool) -> T | None:
        """Removes and returns the next urgent or ordinary operation, if there is one."""
        with self._changed:
            if not (callers := self._waiting[urgent]):
                return None
            caller, own = callers.popitem(last=False)
            item = own.popleft()
            if own:
                callers[caller] = own
            self._size -= 1
            return item

    def close(self) -> None:
        with self._changed:
            self._open = False
            self._changed.notify()
