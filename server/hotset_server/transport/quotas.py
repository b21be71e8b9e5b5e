"""The shares of the memory limit that callers may hold, so that they leave the cache its own."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import monotonic

from hotset_core.errors import OverloadedError
from hotset_core.sizes import MIB
from hotset_server.memory import sizing
from hotset_server.memory.ledger import Claim, Ledger
from hotset_server.transport.stream import Stream

STALL_GRACE_SECONDS = 3
"""A stalled caller keeps its memory and its place this long, even if others need them."""

_STREAM_STEP = Claim(MIB, "open streams")


class Quota:
    """A semaphore of bytes, in order of arrival. One holder alone may exceed it."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._queue = asyncio.Lock()
        self._freed = asyncio.Event()
        self._used = 0

    async def acquire(self, size: int) -> None:
        async with self._queue:
            while self._used and self._used + size > sizing.request_quota(self._ledger.limit):
                self._freed.clear()
                await self._freed.wait()
            self._used += size

    def release(self, size: int) -> None:
        self._used -= size
        self._freed.set()


class OpenStreams:
    """Claims the buffers of open streams, a MiB at a time beyond what the margin covers."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._used = 0
        self._covered = sizing.STREAM_MARGIN

    def add(self, size: int, *, complete: bool) -> bool:
        """False if there is no room. The last of it is kept for requests that are complete."""
        used = self._used + size
        while used + (0 if complete else _STREAM_STEP.size) > self._covered:
            full = self._covered - sizing.STREAM_MARGIN >= sizing.stream_quota(self._ledger.spare)
            if full or not self._ledger.try_grant(_STREAM_STEP):
                return False
            self._covered += _STREAM_STEP.size
        self._used = used
        return True

    def remove(self, size: int) -> None:
        self._used -= size
        while self._covered > max(sizing.STREAM_MARGIN, self._used + 2 * _STREAM_STEP.size):
            self._ledger.release(_STREAM_STEP)
            self._covered -= _STREAM_STEP.size


class ArrivingRequests:
    """The requests that count against `max_in_flight` while they wait for their callers' bytes."""

    def __init__(self) -> None:
        self._since: dict[Stream, float] = {}

    async def fill(self, stream: Stream, size: int, seconds: float | None) -> bool:
        """As `Stream.fill`, during which the request may be dropped."""
        self._since[stream] = monotonic()
        try:
            return await stream.fill(size, seconds)
        finally:
            self._since.pop(stream, None)

    def drop_stalled(self) -> bool:
        """Drop the one that has waited longest, if that is past the grace time. Say if it was."""
        if (stream := _overdue(self._since)) is None:
            return False
        del self._since[stream]
        stream.abort(OverloadedError("this call stalled while others needed its place"))
        return True


class StalledStreams:
    """The half-received requests and unread replies that wait for their callers.

    They hold no `Quota`, so they delay nobody until they fill a share of their own. Then new
    large requests wait, and streams that have been stalled past the grace time are dropped.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._since: dict[Stream, float] = {}
        self._used = 0
        self._freed = asyncio.Event()

    @property
    def full(self) -> bool:
        return self._used > sizing.stalled_quota(self._ledger.spare)

    @contextmanager
    def holding(self, stream: Stream, size: int) -> Iterator[None]:
        self._since[stream] = monotonic()
        self._used += size
        self._ledger.held_by_callers += size
        try:
            self._ledger.absorb(size)
            yield
        finally:
            self._since.pop(stream, None)
            self._used -= size
            self._ledger.held_by_callers -= size
            self._freed.set()

    async def wait_for_room(self) -> None:
        while self.full:
            self._drop_oldest()
            self._freed.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(STALL_GRACE_SECONDS / 4):
                    await self._freed.wait()

    def check_room_for_reply(self) -> None:
        """A small request waits for nothing, but may have a large reply."""
        if self._used > 2 * sizing.stalled_quota(self._ledger.spare):
            self._drop_oldest()
            raise OverloadedError("callers have left too many large replies unread")

    def _drop_oldest(self) -> None:
        if (stream := _overdue(self._since)) is not None and stream.error is None:
            stream.abort(OverloadedError("this call stalled while others needed its memory"))


def _overdue(stalled_since: dict[Stream, float]) -> Stream | None:
    stream, since = next(iter(stalled_since.items()), (None, 0.0))
    return stream if monotonic() - since > STALL_GRACE_SECONDS else None
