"""What a connection does on either version of HTTP: reads, writes, TLS, timeouts and closing."""

import asyncio
import ssl
from abc import ABC, abstractmethod
from contextlib import suppress
from time import monotonic
from typing import ClassVar, Generic, TypeVar, cast

from hotset_core.errors import OverloadedError, ResourceExhaustedError
from hotset_core.sizes import KIB, format_size
from hotset_server.transport import tls_session
from hotset_server.transport.admission import AdmissionControl
from hotset_server.transport.stream import SMALL_BYTES, WINDOW_BYTES, Application, Stream
from hotset_server.transport.tls_session import TlsSession

IDLE_SECONDS = 75
"""Longer than the minute for which load balancers keep an idle connection."""

MAX_HEADER_BYTES = 16 * KIB
WRITE_BYTES = 64 * KIB

READ_BUFFER = memoryview(bytearray(64 * KIB))
"""One for all connections: each empties it as soon as it is filled."""

_TASK_BYTES = 6 * KIB
_LINGER_SECONDS = 1

S = TypeVar("S", bound=Stream)


class Connection(asyncio.BufferedProtocol, ABC, Generic[S]):
    """Runs a task for each stream, and writes their replies together once the tasks have run."""

    NBYTES: ClassVar[int]
    """What an idle one keeps resident, as measured."""

    def __init__(
        self,
        application: Application[S],
        admission: AdmissionControl,
        tls: ssl.SSLContext | None,
        siblings: "set[Connection[S]]",
    ) -> None:
        self._application, self._admission, self._siblings = application, admission, siblings
        self._loop = asyncio.get_running_loop()
        self._tls = TlsSession(tls) if tls else None
        self.nbytes = self.NBYTES + (tls_session.NBYTES if tls else 0)
        self._closing = self._flush_scheduled = False
        self._blocked_since: float | None = None
        """Set while the socket takes no more."""
        self._idle_since: float | None = monotonic()
        """Set while the connection waits for a request, and may time out."""

    @property
    @abstractmethod
    def idle(self) -> bool:
        """Whether it has no call under way."""

    @abstractmethod
    def shut_down(self) -> None:
        """Take no new call, and close after those under way."""

    @abstractmethod
    def _parse(self, data: bytes | memoryview) -> None: ...

    @abstractmethod
    def _flush(self) -> None:
        """Write until nothing is left or the socket is full."""

    @abstractmethod
    def _close_streams(self) -> None: ...

    @property
    def certified(self) -> bool:
        return self._tls is not None and self._tls.certified

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(0)
        self._siblings.add(self)
        if not self._admission.connections.add(self):
            self.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop()
        self._siblings.discard(self)

    def get_buffer(self, sizehint: int) -> memoryview:
        return READ_BUFFER

    def buffer_updated(self, nbytes: int) -> None:
        if self._closing:
            return
        if self._tls is None:
            self._parse(READ_BUFFER[:nbytes])
        else:
            try:
                data = self._tls.decrypt(READ_BUFFER[:nbytes])
            except ssl.SSLError:
                self.close()
                return
            if handshake := self._tls.pending():
                self._transport.write(handshake)
            if data:
                self._parse(data)
        if not self._closing:
            self.flush_soon()
            self._admission.connections.received(self, nbytes)

    def pause_writing(self) -> None:
        self._blocked_since = monotonic()

    def resume_writing(self) -> None:
        self._blocked_since = None
        self.flush_soon()

    def flush_soon(self) -> None:
        if not self._flush_scheduled:
            self._flush_scheduled = True
            self._loop.call_soon(self.flush)

    def flush(self) -> None:
        self._flush_scheduled = False
        if not self._closing:
            self._flush()

    def check_timeouts(self) -> None:
        overdue = monotonic() - IDLE_SECONDS
        if self._blocked_since is not None and self._blocked_since < overdue:
            self.abort()
        elif self._idle_since is not None and self._idle_since < overdue:
            self.close()

    def close(self) -> None:
        """Stop writing, but read on for a moment: closing on unread bytes could lose our last."""
        if self._closing:
            return
        self._stop()
        with suppress(OSError, RuntimeError):  # The peer may be gone already.
            if self._tls is not None:
                self._transport.write(self._tls.close())
            self._transport.write_eof()
            self._transport.resume_reading()
        self._tls = None  # It is counted no more.
        self._loop.call_later(_LINGER_SECONDS, self._transport.abort)

    def drop(self) -> None:
        """Free an idle connection now, telling its peer if the protocol can."""
        self.shut_down()
        self.flush()
        self.abort()

    def abort(self) -> None:
        self._stop()
        self._transport.abort()

    def _stop(self) -> None:
        if not self._closing:
            self._closing = True
            self._admission.connections.remove(self)
            self._close_streams()

    def _write(self, data: bytes | memoryview) -> None:
        if not self._transport.is_closing():
            self._transport.write(data if self._tls is None else self._tls.encrypt(data))

    def _start(self, stream: S) -> None:
        """Count the most that a new stream can hold without a claim of its own, and answer it."""
        headers = stream.headers
        size = len(b"".join(headers)) + len(b"".join(headers.values())) + 32 * len(headers)
        if size > MAX_HEADER_BYTES:
            message = f"the headers are larger than the limit of {format_size(MAX_HEADER_BYTES)}"
            self._application.refuse(stream, ResourceExhaustedError(message))
            return
        size += _TASK_BYTES + (len(stream.buffer) if stream.ended else WINDOW_BYTES + SMALL_BYTES)
        if not self._admission.streams.add(size, complete=stream.ended):
            self._application.refuse(stream, OverloadedError("too many streams are open"))
            return
        stream.counted = size
        stream.task = self._loop.create_task(self._application.answer(stream))

    def _finish(self, stream: S) -> None:
        stream.close()
        self._admission.streams.remove(stream.counted)
