"""One request and its reply, as an application sees them on either version of HTTP."""

import asyncio
from abc import ABC, abstractmethod
from typing import Protocol, TypeVar

from hotset_core.errors import HotsetError
from hotset_core.sizes import KIB

SMALL_BYTES = 16 * KIB
"""A message up to this size fits in the buffer that every stream has."""

WINDOW_BYTES = 2 * SMALL_BYTES
"""What a sender may push ahead of our reads. HTTP/2 renews a window once half of it is used."""


class Stream(ABC):
    """Holds the bytes that have arrived. The rest stay with the sender until these are taken.

    The task that answers a stream is cancelled when the stream closes, or by `abort`.
    """

    __slots__ = (
        "_waiter",
        "_wanted",
        "buffer",
        "closed",
        "counted",
        "ended",
        "error",
        "headers",
        "reading",
        "task",
        "window",
    )

    def __init__(self, headers: dict[bytes, bytes]) -> None:
        self.headers = headers
        """By lower-case name, with HTTP/2's `:method` and `:path` on both versions."""
        self.buffer = bytearray()
        self.window = WINDOW_BYTES
        self.reading = True
        self.ended = self.closed = False
        self.error: HotsetError | None = None
        self.task: asyncio.Task[None] | None = None
        self.counted = 0
        """Its share of `AdmissionControl.streams`."""
        self._waiter: asyncio.Future[None] | None = None
        self._wanted = 0

    @property
    @abstractmethod
    def unsent(self) -> int:
        """The bytes of the reply that the caller has yet to make room for."""

    @abstractmethod
    def take(self, size: int) -> bytearray:
        """Remove up to `size` bytes from the buffer, and let the sender replace them."""

    @abstractmethod
    def widen(self, window: int) -> None:
        """Let the sender push this much from now on."""

    @abstractmethod
    async def drain(self) -> None:
        """Wait until nothing is `unsent`."""

    @abstractmethod
    def reset(self) -> None:
        """Drop the stream in the middle of its reply."""

    async def fill(self, size: int, seconds: float | None) -> bool:
        """Wait until the buffer has `size` bytes or the request ends. False if time ran out.

        `size` may be up to half of the window.
        """
        if len(self.buffer) < size and not self.ended:
            self._wanted = size
            await self._wait(seconds)
        return len(self.buffer) >= size or self.ended

    def stop_reading(self) -> None:
        """Discard the rest of the request."""
        self.reading = False
        if self.buffer:
            self.take(len(self.buffer))

    def abort(self, error: HotsetError) -> None:
        """Cancel the task, which should reply with `error` unless a large reply is in its way."""
        self.error = error
        if self.unsent > SMALL_BYTES:
            self.reset()
        elif self.task is not None:
            self.task.cancel()

    def feed(self, data: bytes, ended: bool) -> None:
        """For the connection: more of the request has arrived."""
        self.buffer += data
        self.ended = ended
        if not self.reading:
            self.stop_reading()
        elif self._waiter is not None and (ended or len(self.buffer) >= self._wanted):
            self.wake()

    def close(self) -> None:
        """For the connection: the reply has been sent, or never can be."""
        self.closed = True
        if self.task is not None:
            self.task.cancel()
            self.task = None  # Or its traceback and this stream would keep each other alive.

    def wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)

    async def _wait(self, seconds: float | None) -> None:
        loop = asyncio.get_running_loop()
        timer = None if seconds is None else loop.call_later(seconds, self.wake)
        self._waiter = loop.create_future()
        try:
            await self._waiter
        finally:
            self._waiter = None
            if timer is not None:
                timer.cancel()


_Stream = TypeVar("_Stream", bound=Stream, contravariant=True)


class Application(Protocol[_Stream]):
    """Answers the streams of one port."""

    async def answer(self, stream: _Stream) -> None: ...

    def refuse(self, stream: _Stream, error: HotsetError) -> None:
        """Reply at once to a stream that gets no task."""
