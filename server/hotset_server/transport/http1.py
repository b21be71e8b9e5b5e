"""HTTP/1.1 connections. httptools (llhttp) does the parsing."""

from collections.abc import Mapping
from functools import lru_cache
from http import HTTPStatus
from time import monotonic, time
from typing import Any
from wsgiref.handlers import format_date_time

import httptools

from hotset_core.sizes import KIB
from hotset_server.transport.connection import READ_BUFFER, WRITE_BYTES, Connection
from hotset_server.transport.stream import SMALL_BYTES, Stream

_MAX_FIELD_BYTES = 8 * KIB
_MAX_HEAD_BYTES = 32 * KIB
_MAX_FIELDS = 128
_MAX_PIPELINED = 32
_SMALL_READ = READ_BUFFER[: SMALL_BYTES // 2]
_MALFORMED = b'{"error":"the request is not valid HTTP/1.1","status":"INVALID_ARGUMENT"}\n'


class Http1Stream(Stream):
    """A stream whose reply is given whole."""

    __slots__ = ("connection", "expects_continue", "keep_alive", "reply")

    def __init__(
        self, connection: "Http1Connection", headers: dict[bytes, bytes], keep_alive: bool
    ) -> None:
        super().__init__(headers)
        self.connection, self.keep_alive = connection, keep_alive
        self.expects_continue = headers.get(b"expect", b"").lower() == b"100-continue"
        self.reply: memoryview | None = None
        """What is left to write, once there is a reply."""

    @property
    def unsent(self) -> int:
        return len(self.reply or b"")

    def take(self, size: int) -> bytearray:
        data = self.buffer[:size]
        del self.buffer[:size]
        self.connection.regulate_reading()
        return data

    def widen(self, window: int) -> None:
        self.window = window

    def ask_for_body(self) -> None:
        if self.expects_continue:
            self.expects_continue = False
            self.connection.send_continue()

    def respond(
        self, code: int, content_type: str, headers: Mapping[str, str], body: bytes
    ) -> None:
        if not self.ended:
            self.stop_reading()
            # It may or may not send the body that we never asked for.
            self.keep_alive &= not self.expects_continue
        head = _head(code, content_type, headers, len(body), self.keep_alive)
        self.reply = memoryview(head if self.headers[b":method"] == b"HEAD" else head + body)
        self.connection.flush_soon()

    async def drain(self) -> None:
        while self.unsent:  # The last write closes the stream, which ends this wait.
            await self._wait(None)

    def reset(self) -> None:
        self.connection.abort()


class Http1Connection(Connection[Http1Stream]):
    """Answers its requests one at a time, and reads no further than the current one can hold.

    The `on_` methods are the parser's callbacks.
    """

    NBYTES = 3 * KIB

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._parser: httptools.HttpRequestParser | None = httptools.HttpRequestParser(self)
        self._streams: list[Http1Stream] = []
        """The first is being answered. Others were pipelined behind it."""
        self._receiving: Http1Stream | None = None
        self._headers: dict[bytes, bytes] = {}
        self._target = b""
        self._head_bytes = 0
        self._answering = self._paused = False

    @property
    def idle(self) -> bool:
        return not self._streams

    def shut_down(self) -> None:
        if self._streams:
            self._streams[0].keep_alive = False
        else:
            self.abort()

    def get_buffer(self, sizehint: int) -> memoryview:
        wide = self._receiving is not None and self._receiving.window > len(READ_BUFFER)
        return READ_BUFFER if wide else _SMALL_READ

    def regulate_reading(self) -> None:
        receiving = self._receiving
        full = receiving is not None and len(receiving.buffer) >= receiving.window // 2
        pause = full or len(self._streams) > 1
        if pause != self._paused and not (self._closing or self._transport.is_closing()):
            self._paused = pause
            (self._transport.pause_reading if pause else self._transport.resume_reading)()

    def send_continue(self) -> None:
        self._write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def on_url(self, piece: bytes) -> None:
        self._target += piece

    def on_header(self, name: bytes, value: bytes) -> None:
        if self._receiving is not None:  # A trailer.
            return
        if len(value) > _MAX_FIELD_BYTES or len(self._headers) >= _MAX_FIELDS:
            raise ValueError("the head is too large")
        name, value = name.lower(), value.rstrip()
        self._headers[name] = (
            self._headers[name] + b", " + value if name in self._headers else value
        )

    def on_headers_complete(self) -> None:
        parser, headers, target = self._parser, self._headers, self._target
        if parser is None or parser.should_upgrade():
            return
        if len(self._streams) == _MAX_PIPELINED:
            self._streams[-1].keep_alive = False  # The client must send the others again.
            self._parser = None
            return
        headers[b":method"] = parser.get_method()
        headers[b":path"] = (
            target.partition(b"?")[0]
            if target[:1] == b"/"
            else httptools.parse_url(target).path or b"/"
        )
        self._receiving = Http1Stream(self, headers, parser.should_keep_alive())
        self._streams.append(self._receiving)
        self._headers, self._target, self._head_bytes, self._idle_since = {}, b"", 0, None

    def on_body(self, data: bytes) -> None:
        self._head_bytes = 0
        if self._receiving is not None:
            self._receiving.feed(data, False)

    def on_message_complete(self) -> None:
        if (stream := self._receiving) is not None:
            self._receiving = None
            stream.feed(b"", True)

    def _parse(self, data: bytes | memoryview) -> None:
        if self._parser is None:
            return
        self._head_bytes += len(data)
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            self._decline_upgrade(data[upgrade.args[0] :])
            return
        except httptools.HttpParserError:
            self._refuse_malformed()
            return
        if self._head_bytes > _MAX_HEAD_BYTES:
            self._refuse_malformed()
            return
        self._advance()

    def _decline_upgrade(self, rest: bytes | memoryview) -> None:
        """Java's client offers HTTP/2 unasked. The parser then skips the body, so start again."""
        if self._parser is None or self._headers.pop(b"upgrade", None) is None:
            self._refuse_malformed()
            return
        lines = [b"%b %b HTTP/1.1" % (self._parser.get_method(), self._target)]
        lines += [b"%b: %b" % field for field in self._headers.items()]
        self._headers, self._target, self._head_bytes = {}, b"", 0
        self._parser = httptools.HttpRequestParser(self)
        self._parse(b"\r\n".join([*lines, b"", rest]))

    def _refuse_malformed(self) -> None:
        """Whole requests that came before it are answered first, and then the connection ends."""
        self._parser = None
        if whole := [stream for stream in self._streams if stream.ended or stream.reply]:
            whole[-1].keep_alive = False
            self._advance()
            return
        self._write(_head(400, "application/json", {}, len(_MALFORMED), False) + _MALFORMED)
        self.close()

    def _advance(self) -> None:
        if self._streams and not self._answering:
            self._answering = True
            self._start(self._streams[0])
        self.regulate_reading()

    def _flush(self) -> None:
        if not self._streams or (stream := self._streams[0]).reply is None:
            return
        while stream.reply and self._blocked_since is None:
            self._write(stream.reply[:WRITE_BYTES])
            stream.reply = stream.reply[WRITE_BYTES:]
        if self._blocked_since is not None:
            return
        self._finish(self._streams.pop(0))
        self._answering = False
        if not stream.keep_alive:
            self.close()
            return
        if not self._streams:
            self._idle_since = monotonic()
        self._advance()

    def _close_streams(self) -> None:
        while self._streams:
            self._finish(self._streams.pop())
        self._parser = self._receiving = None
        self._headers, self._target = {}, b""


def _head(
    code: int, content_type: str, headers: Mapping[str, str], length: int, keep_alive: bool
) -> bytes:
    """No caller's text may be put in `headers`."""
    start = _start_of_head(code, content_type, keep_alive, int(time()))
    if headers:
        start += "".join(f"{name}: {value}\r\n" for name, value in headers.items()).encode()
    return b"%bContent-Length: %d\r\n\r\n" % (start, length)


@lru_cache(maxsize=16)
def _start_of_head(code: int, content_type: str, keep_alive: bool, now: int) -> bytes:
    return (
        f"HTTP/1.1 {code} {HTTPStatus(code).phrase}\r\n"
        f"Date: {format_date_time(now)}\r\n"
        f"Connection: {'keep-alive' if keep_alive else 'close'}\r\n"
        f"Content-Type: {content_type}\r\n"
    ).encode()
