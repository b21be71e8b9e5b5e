"""HTTP/2 connections. ngh2 (libnghttp2) does the frames, header compression and flow control."""

import asyncio
from collections.abc import Sequence
from typing import Any

import ngh2
from ngh2 import DataReceived, ErrorCode, RequestReceived, Setting, StreamClosed

from hotset_core.errors import DeadlineExceededError
from hotset_core.sizes import KIB
from hotset_server.transport.connection import MAX_HEADER_BYTES, WRITE_BYTES, Connection
from hotset_server.transport.stream import WINDOW_BYTES, Stream

Headers = Sequence[tuple[bytes, bytes]]

# Behind a proxy, many callers share a connection, and none may be able to stop or end it.
_CONNECTION_WINDOW = 2**30  # Waiting streams cannot fill it. Their own windows bound memory.
_CONFIGURATION = ngh2.Configuration(
    auto_window_update=False,
    max_inbound_header_list_size=72 * KIB,  # More than Envoy lets through.
    # Cancelled calls and their late frames are ordinary, and admission control bounds their cost.
    stream_reset_rate_limit=(10**6, 10**6),
    glitch_rate_limit=(10**6, 10**6),
)
_TASKS_PER_WRITE = 8


class Http2Stream(Stream):
    """A stream whose reply is headers, any number of pieces of data, and trailers."""

    __slots__ = ("_connection", "_h2", "_timer", "id", "replied")

    def __init__(
        self, connection: "Http2Connection", h2: ngh2.Connection, event: RequestReceived
    ) -> None:
        super().__init__(dict(event.headers))
        self._connection, self._h2, self.id = connection, h2, event.stream_id
        self.ended = event.end_stream
        self.replied = False
        self._timer: asyncio.TimerHandle | None = None

    @property
    def unsent(self) -> int:
        return self._h2.queued_body_size(self.id)

    def take(self, size: int) -> bytearray:
        data = self.buffer[:size]
        del self.buffer[:size]
        self._h2.acknowledge_received_data(len(data), self.id)
        if not self.ended:
            self._connection.flush_soon()
        return data

    def widen(self, window: int) -> None:
        self.window = window
        self._h2.set_local_window_size(window, stream_id=self.id)
        self._connection.flush_soon()

    def send_headers(self, headers: Headers) -> None:
        self._h2.send_response(self.id, headers)

    def send_data(self, data: bytes) -> None:
        self._h2.send_data(self.id, data)
        self._connection.flush_soon()

    def end(self, headers: Headers, *, trailers: bool) -> None:
        """End the reply with its trailers, or with the only headers that it has."""
        if trailers:
            self._h2.send_trailers(self.id, headers)
        else:
            self._h2.send_response(self.id, headers, end_stream=True)
        self.replied = True
        if not self.ended:
            self.stop_reading()
            self._connection.unfinished.add(self)
        self._connection.flush_soon()

    async def drain(self) -> None:
        self._connection.draining.add(self)
        while self.unsent:
            await self._wait(None)

    def reset(self) -> None:
        self._connection.reset(self)

    def set_timeout(self, seconds: float) -> None:
        """Most calls end before the next write, and are spared the cost of a timer."""
        self._connection.timeouts.append((self, seconds))
        self._connection.flush_soon()

    def start_timer(self, seconds: float) -> None:
        error = DeadlineExceededError("the call's deadline has passed")
        self._timer = asyncio.get_running_loop().call_later(seconds, self.abort, error)

    def close(self) -> None:
        super().close()
        if self._timer is not None:
            self._timer.cancel()


class Http2Connection(Connection[Http2Stream]):
    """Carries many streams. Each is read and written as its own windows allow."""

    NBYTES = 18 * KIB

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._h2: ngh2.Connection | None = None
        self._streams: dict[int, Http2Stream] = {}
        self.timeouts: list[tuple[Http2Stream, float]] = []
        self.draining: set[Http2Stream] = set()
        """Streams whose tasks wait for their replies to be sent."""
        self.unfinished: set[Http2Stream] = set()
        """Streams that were answered before their requests ended."""

    @property
    def idle(self) -> bool:
        return not any(stream.counted for stream in self._streams.values())

    def shut_down(self) -> None:
        if self._h2 is None:
            self.abort()
        elif not self._closing:
            self._h2.send_goaway()
            self.flush_soon()

    def reset(self, stream: Http2Stream) -> None:
        if self._h2 is None or self._blocked_since is not None:
            self.abort()  # Nothing can be sent, and so nothing freed, in any other way.
            return
        self._h2.reset_stream(stream.id, ErrorCode.REFUSED_STREAM)  # Clients and proxies retry it.
        self.flush_soon()

    def _parse(self, data: bytes | memoryview) -> None:
        h2 = self._h2 or self._begin()
        try:
            h2.receive_data(data)
            opened = self._handle_events(h2)
        except ngh2.NGH2Error:
            self.close()
            return
        # Only now, so that a request that came whole is read without a wait.
        for count, stream in enumerate(opened, 1):
            if not stream.closed:
                self._start(stream)
            if count % _TASKS_PER_WRITE == 0:
                self._loop.call_soon(self._flush)  # The peer can work on these meanwhile.

    def _begin(self) -> ngh2.Connection:
        h2 = self._h2 = ngh2.Connection(ngh2.Role.SERVER, _CONFIGURATION)
        h2.initiate_connection(
            {
                # A connection queues its own excess, rather than have it refused.
                Setting.MAX_CONCURRENT_STREAMS: min(self._admission.max_in_flight, 2**31),
                Setting.INITIAL_WINDOW_SIZE: WINDOW_BYTES,
                Setting.MAX_HEADER_LIST_SIZE: MAX_HEADER_BYTES,
            }
        )
        h2.set_local_window_size(_CONNECTION_WINDOW)
        self._idle_since = None  # gRPC's clients keep a connection for as long as they run.
        return h2

    def _handle_events(self, h2: ngh2.Connection) -> list[Http2Stream]:
        streams, opened = self._streams, []
        for event in h2.events():
            if type(event) is DataReceived:
                streams[event.stream_id].feed(event.data, event.end_stream)
            elif type(event) is RequestReceived:
                stream = streams[event.stream_id] = Http2Stream(self, h2, event)
                opened.append(stream)
            elif type(event) is StreamClosed:
                if closed := streams.pop(event.stream_id, None):
                    self._finish(closed)
                    if closed.buffer:
                        closed.stop_reading()  # Gives its bytes back to the connection's window.
            elif type(event) is ngh2.TrailersReceived:
                streams[event.stream_id].feed(b"", True)
            elif type(event) is ngh2.ConnectionClosed:
                self.close()
        return opened

    def _flush(self) -> None:
        if (h2 := self._h2) is None:
            return
        try:
            while self._blocked_since is None and (data := h2.data_to_send(WRITE_BYTES)):
                self._write(data)
            self._handle_events(h2)
            if self.unfinished and self._blocked_since is None:
                self._stop_senders(h2)
        except ngh2.NGH2Error:
            self.close()
            return
        while self.timeouts:
            stream, seconds = self.timeouts.pop()
            if not (stream.closed or stream.replied):
                stream.start_timer(seconds)
        if self.draining:
            for stream in [stream for stream in self.draining if not stream.unsent]:
                self.draining.remove(stream)
                stream.wake()

    def _stop_senders(self, h2: ngh2.Connection) -> None:
        """A reset would discard a reply that is still queued, so it follows the whole of it."""
        for stream in [stream for stream in self.unfinished if not stream.unsent]:
            self.unfinished.remove(stream)
            if not stream.closed:
                h2.reset_stream(stream.id, ErrorCode.NO_ERROR)
                self.flush_soon()

    def _close_streams(self) -> None:
        while self._streams:
            self._finish(self._streams.popitem()[1])
        self._h2 = None
        self.timeouts, self.draining, self.unfinished = [], set(), set()
