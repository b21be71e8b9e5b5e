"""A closed-loop load generator that speaks HTTP itself, to stay far cheaper than a server.

h2load sends one fixed body and ignores gRPC statuses. Zipf traffic needs many bodies, streams need
many messages, and a fast error must not pass for a fast answer.
"""

import re
import selectors
import socket
import struct
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import count, cycle

import hpack
import numpy as np

_DATA, _HEADERS, _RESET, _SETTINGS, _PING, _GO_AWAY, _WINDOW = 0, 1, 3, 4, 6, 7, 8
_END_STREAM = _ACK = 1
_END_HEADERS = 4
_INITIAL_WINDOW_SETTING, _DEFAULT_WINDOW, _LARGEST_WINDOW = 4, 2**16 - 1, 2**31 - 1
_TIMEOUT_SECONDS = 120
_FRAME_HEAD = struct.Struct(">IBI")
_CONTENT_LENGTH = re.compile(rb"\ncontent-length: *(\d+)", re.IGNORECASE)


@dataclass
class Run:
    seconds: float = 0.0
    driver_seconds: float = 0.0
    """The generator's own CPU time."""
    latencies: list[float] = field(default_factory=list)
    replies: dict[int, bytes] = field(default_factory=dict)
    """The latest reply to each message, by its place in the list."""

    @property
    def rate(self) -> float:
        return len(self.latencies) / self.seconds

    @property
    def p50(self) -> float:
        return float(np.median(self.latencies))

    @property
    def p99(self) -> float:
        return float(np.percentile(self.latencies, 99))


def unary(address: str, path: str, messages: Sequence[bytes], callers: int, seconds: float) -> Run:
    """Keep so many calls in flight, going round the messages. Any status but OK is an error."""
    with _Connection(address, path, messages, seconds) as link:
        streams, started = count(1, 2), {}

        def call() -> None:
            stream = next(streams)
            link.open(stream)
            started[stream] = link.send(stream, _END_STREAM)

        for _ in range(callers):
            call()
        for stream, message in link.received():
            if message is not None:
                link.run.replies[started[stream][0]] = message
                continue
            link.finished(started.pop(stream)[1])
            if link.has_time:
                call()
            elif not started:
                break
    return link.run


def stream(address: str, path: str, messages: Sequence[bytes], callers: int, seconds: float) -> Run:
    """Keep so many messages unanswered on one stream."""
    with _Connection(address, path, messages, seconds) as link:
        link.open(1)
        started = deque(link.send(1, 0) for _ in range(callers))
        for _, message in link.received():
            if message is None:
                raise RuntimeError("the server ended the stream")
            index, start = started.popleft()
            link.run.replies[index] = message
            link.finished(start)
            if link.has_time:
                started.append(link.send(1, 0))
            elif not started:
                break
    return link.run


def rest(address: str, path: str, bodies: Sequence[bytes], callers: int, seconds: float) -> Run:
    """Keep a POST in flight on each of so many HTTP/1.1 connections. Only 200 is an answer."""
    head = f"POST {path} HTTP/1.1\r\nHost: {address}\r\nContent-Type: application/json\r\n".encode()
    requests = cycle(
        enumerate(b"%bContent-Length: %d\r\n\r\n%b" % (head, len(b), b) for b in bodies)
    )
    run, started, received = Run(), {}, {}

    def call(connection: socket.socket) -> None:
        index, request = next(requests)
        started[connection] = index, time.perf_counter()
        connection.sendall(request)

    with selectors.DefaultSelector() as selector, ExitStack() as stack:
        connections = [stack.enter_context(_connect(address)) for _ in range(callers)]
        start, cpu_start = time.perf_counter(), time.thread_time()
        for connection in connections:
            selector.register(connection, selectors.EVENT_READ, connection)
            call(connection)
        while started:
            if not (ready := selector.select(_TIMEOUT_SECONDS)):
                raise RuntimeError("the server does not answer")
            for key, _ in ready:
                if not (more := (connection := key.data).recv(2**16)):
                    raise RuntimeError("the server closed the connection")
                data = received.pop(connection, b"") + more
                fields, complete, body = data.partition(b"\r\n\r\n")
                if not complete or len(body) < int(_CONTENT_LENGTH.search(fields)[1]):
                    received[connection] = data
                    continue
                if not fields.startswith(b"HTTP/1.1 200 "):
                    raise RuntimeError(f"a call failed: {data!r}")
                index, since = started.pop(connection)
                run.replies[index] = body
                run.latencies.append((now := time.perf_counter()) - since)
                if now - start < seconds:
                    call(connection)
        run.seconds, run.driver_seconds = now - start, time.thread_time() - cpu_start
    return run


def _connect(address: str) -> socket.socket:
    host, _, port = address.rpartition(":")
    connection = socket.create_connection((host, int(port)), _TIMEOUT_SECONDS)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


class _Connection:
    """Only what small messages need: they never fill a window, since few are in flight."""

    def __init__(self, address: str, path: str, messages: Sequence[bytes], seconds: float) -> None:
        self._socket = _connect(address)
        self._messages = cycle(enumerate(struct.pack(">BI", 0, len(m)) + m for m in messages))
        self._decoder, self._seen = hpack.Decoder(), dict[bytes, dict[str, str]]()
        self._out = bytearray(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
        self._frame(_SETTINGS, 0, 0, struct.pack(">HI", _INITIAL_WINDOW_SETTING, _LARGEST_WINDOW))
        self._frame(_WINDOW, 0, 0, struct.pack(">I", _LARGEST_WINDOW - _DEFAULT_WINDOW))
        headers = {":method": "POST", ":scheme": "http", ":path": path, ":authority": address}
        headers |= {"content-type": "application/grpc", "te": "trailers"}
        encoder = hpack.Encoder()
        # The first block fills the table that all later ones refer to.
        self._block, self._later_block = encoder.encode(headers), encoder.encode(headers)
        self._seconds = seconds
        self.run = Run()

    def __enter__(self) -> "_Connection":
        self._start, self._cpu_start = time.perf_counter(), time.thread_time()
        return self

    def __exit__(self, *_: object) -> None:
        self.run.seconds = time.perf_counter() - self._start
        self.run.driver_seconds = time.thread_time() - self._cpu_start
        self._socket.close()

    @property
    def has_time(self) -> bool:
        return time.perf_counter() - self._start < self._seconds

    def open(self, stream: int) -> None:
        self._frame(_HEADERS, _END_HEADERS, stream, self._block)
        self._block = self._later_block

    def send(self, stream: int, flags: int) -> tuple[int, float]:
        index, message = next(self._messages)
        self._frame(_DATA, flags, stream, message)
        return index, time.perf_counter()

    def finished(self, start: float) -> None:
        self.run.latencies.append(time.perf_counter() - start)

    def received(self) -> Iterator[tuple[int, bytes | None]]:
        """Each message with its stream, and None where a stream ends well."""
        partial: dict[int, bytes] = {}
        for kind, flags, stream, body in self._frames():
            if kind == _DATA:
                data = partial.pop(stream, b"") + body
                while len(data) >= 5 and len(data) >= (end := 5 + int.from_bytes(data[1:5])):
                    yield stream, data[5:end]
                    data = data[end:]
                if data:
                    partial[stream] = data
            elif kind == _HEADERS:
                headers = self._headers(body)
                if flags & _END_STREAM:
                    if headers.get("grpc-status") != "0":
                        raise RuntimeError(f"a call failed: {headers}")
                    yield stream, None
            elif kind in (_SETTINGS, _PING) and not flags & _ACK:
                self._frame(kind, _ACK, 0, body if kind == _PING else b"")
            elif kind == _GO_AWAY or (kind == _RESET and int.from_bytes(body)):
                raise RuntimeError(f"the server gave up (frame type {kind}: {body!r})")

    def _headers(self, block: bytes) -> dict[str, str]:
        if block not in self._seen:
            table = list(self._decoder.header_table.dynamic_entries)
            headers = dict(self._decoder.decode(block))
            if table != list(self._decoder.header_table.dynamic_entries):
                self._seen.clear()
                return headers
            self._seen[block] = headers
        return self._seen[block]

    def _frames(self) -> Iterator[tuple[int, int, int, bytes]]:
        data = b""
        while True:
            if self._out:
                self._socket.sendall(self._out)
                self._out.clear()
            if not (more := self._socket.recv(2**16)):
                raise RuntimeError("the server closed the connection")
            data, at = data + more, 0
            while len(data) - at >= _FRAME_HEAD.size:
                length_and_kind, flags, stream = _FRAME_HEAD.unpack_from(data, at)
                if (end := at + _FRAME_HEAD.size + (length_and_kind >> 8)) > len(data):
                    break
                yield length_and_kind & 0xFF, flags, stream, data[at + _FRAME_HEAD.size : end]
                at = end
            data = data[at:]

    def _frame(self, kind: int, flags: int, stream: int, body: bytes) -> None:
        self._out += _FRAME_HEAD.pack(len(body) << 8 | kind, flags, stream) + body
