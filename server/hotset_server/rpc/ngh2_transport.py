"""gRPC over HTTP/2, by gRPC's PROTOCOL-HTTP2.md: message prefixes, deadlines and statuses."""

import re
import struct
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from urllib.parse import quote

from hotset_core.errors import DeadlineExceededError, HotsetError, quoted
from hotset_server.rpc.calls import OK, Calls, GrpcCall, Status, check_health_size
from hotset_server.rpc.methods import STATUS_CODES
from hotset_server.security.authorizer import Access
from hotset_server.transport import messages
from hotset_server.transport.call import Rules
from hotset_server.transport.context import ServerContext, UnimplementedError, status_of
from hotset_server.transport.http2 import Http2Connection, Http2Stream
from hotset_server.transport.listener import listen
from hotset_server.transport.messages import Body
from hotset_server.transport.stream import SMALL_BYTES

_PREFIX = struct.Struct(">BI")
"""Whether the message is compressed, and its length."""

_CONTENT_TYPE = b"application/grpc"
_HEADERS = [
    (b":status", b"200"),
    (b"content-type", _CONTENT_TYPE),
    (b"grpc-accept-encoding", b"identity,deflate,gzip"),
]
_SUCCESS = [(b"grpc-status", b"0")]
_TIMEOUT = re.compile(rb"(\d{1,8})([HMSmun])")
_UNIT_SECONDS = {b"H": 3600, b"M": 60, b"S": 1, b"m": 1e-3, b"u": 1e-6, b"n": 1e-9}
_UNESCAPED = bytes(range(0x20, 0x7F)).replace(b"%", b"")


@asynccontextmanager
async def listening(context: ServerContext, calls: Calls) -> AsyncIterator[str]:
    address, tls = context.engine.settings.listen, context.tls.for_grpc if context.tls else None
    async with listen(
        context, address, Http2Connection, _Application(context, calls), tls
    ) as bound:
        try:
            yield bound
        finally:
            calls.end_idle_streams()


class _Application:
    """Answers each HTTP/2 stream as a gRPC call."""

    def __init__(self, context: ServerContext, calls: Calls) -> None:
        self._context, self._calls = context, calls

    async def answer(self, stream: Http2Stream) -> None:
        headers = stream.headers
        if not headers.get(b"content-type", b"").startswith(_CONTENT_TYPE):
            stream.end([(b":status", b"415")], trailers=False)
            return
        if headers[b":method"] != b"POST":
            stream.end([(b":status", b"405"), (b"allow", b"POST")], trailers=False)
            return
        if timeout := headers.get(b"grpc-timeout"):
            if (match := _TIMEOUT.fullmatch(timeout)) is None:
                self.refuse(stream, HotsetError("the grpc-timeout header is malformed"))
                return
            if not (seconds := int(match[1]) * _UNIT_SECONDS[match[2]]):
                self.refuse(stream, DeadlineExceededError("the call's deadline has passed"))
                return
            stream.set_timeout(seconds)
        method, rules = self._calls.find(headers[b":path"])
        call = _FramedCall(self._context, rules, stream)
        call.end(await self._calls.answer(method, call))

    def refuse(self, stream: Http2Stream, error: HotsetError) -> None:
        _, rules = self._calls.find(stream.headers.get(b":path", b""))
        rules.meter.record(error.status, 0.0)
        _FramedCall(self._context, rules, stream).end(status_of(error))


class _FramedCall(GrpcCall):
    __slots__ = ("_sent_headers", "_stream")

    def __init__(self, context: ServerContext, rules: Rules, stream: Http2Stream) -> None:
        super().__init__(context, rules, stream.headers)
        self._stream = stream
        self._sent_headers = False

    @property
    def aborted(self) -> HotsetError | None:
        return self._stream.error

    def abort(self, error: HotsetError) -> None:
        self._stream.abort(error)

    async def receive(self, *, last: bool) -> Body | None:
        stream, buffer = self._stream, self._stream.buffer
        if len(buffer) < _PREFIX.size:
            fill = partial(messages.fill, self, stream, last=last)
            await fill(1, messages.TIMEOUT_SECONDS if last else None)
            if stream.ended and not buffer:
                return None
            if not (buffer and await fill(_PREFIX.size, messages.TIMEOUT_SECONDS)):
                raise messages.too_slow()
            if len(buffer) < _PREFIX.size:
                raise HotsetError("the request ended within a message's prefix")
        compressed, size = _PREFIX.unpack_from(buffer)
        if not compressed and size <= SMALL_BYTES and _PREFIX.size + size <= len(buffer):
            return stream.take(_PREFIX.size + size)[_PREFIX.size :]
        stream.take(_PREFIX.size)
        check_health_size(self, size)
        encoding = self._encoding(compressed) if compressed else ""
        try:
            if encoding and self.rules.access is Access.HEALTH:
                packed = await messages.receive(self, stream, size, "", last=last)
                inflated = messages.inflate_small(packed, encoding)
                check_health_size(self, SMALL_BYTES + 1 if inflated is None else len(inflated))
                return inflated
            return await messages.receive(self, stream, size, encoding, last=last)
        except messages.DamagedMessageError as error:
            raise HotsetError(str(error)) from None  # gRPC's status for these is INTERNAL.

    async def send(self, message: bytes, *, last: bool) -> None:
        stream = self._stream
        if not self._sent_headers:
            self._sent_headers = True
            stream.send_headers(_HEADERS)
        if len(message) <= SMALL_BYTES:
            stream.send_data(_PREFIX.pack(0, len(message)) + message)
            if last:
                self.end(OK)
            elif stream.unsent > SMALL_BYTES:
                await stream.drain()
            return
        stream.send_data(_PREFIX.pack(0, len(message)))
        stream.send_data(message)
        if last:
            self.end(OK)
        with self.admission.stalled.holding(stream, len(message)):
            await stream.drain()

    def end(self, status: Status) -> None:
        """A failure with no message before it is one frame, since only then may a proxy retry."""
        stream = self._stream
        if stream.replied or stream.closed:
            return
        trailers = _SUCCESS if status is OK else _failure(*status)
        if self._sent_headers:
            stream.end(trailers, trailers=True)
        else:
            stream.end(_HEADERS + trailers, trailers=False)

    def _encoding(self, flag: int) -> str:
        encoding = self.header(b"grpc-encoding")
        if flag != 1:
            raise HotsetError(f"a message's compression flag is {flag}, which is neither 0 nor 1")
        if encoding in ("", "identity"):
            raise HotsetError("a message is marked as compressed, but the call names no encoding")
        if encoding not in ("gzip", "deflate"):
            raise UnimplementedError(f"the encoding {quoted(encoding)} is neither gzip nor deflate")
        return encoding


def _failure(status: str, message: str) -> list[tuple[bytes, bytes]]:
    escaped = quote(message.strip(), _UNESCAPED, errors="backslashreplace")
    return [(b"grpc-status", b"%d" % STATUS_CODES[status]), (b"grpc-message", escaped.encode())]
