"""One HTTP request: reading its body within the memory limit, and what it holds meanwhile."""

import asyncio
import re
import zlib
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping
from contextlib import ExitStack, aclosing
from typing import NamedTuple

from aiohttp import web
from aiohttp.http import HttpProcessingError

from hotset_core.errors import (
    DeadlineExceededError,
    InvalidArgumentError,
    ResourceExhaustedError,
    quoted,
)
from hotset_core.sizes import KIB, format_size
from hotset_protos.limits import MAX_MESSAGE_BYTES
from hotset_server.security.authorizer import Access
from hotset_server.transport.admission import SMALL_BYTES, TIMEOUT_SECONDS, Quota

_UNCLAIMED_BYTES = 48 * KIB
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS

Body = bytes | bytearray


class Response(NamedTuple):
    """An HTTP reply. The connection adds its length and date."""

    body: bytes
    content_type: str
    code: int = 200
    headers: Mapping[str, str] = {}


class Exchange:
    """A body claims memory twice: to arrive, and then, its cost being known, to be answered.

    The first claim is on a quota of its own, so a slow upload holds up only other uploads.
    """

    def __init__(self, request: web.BaseRequest, uploads: Quota, work: Quota) -> None:
        self.request = request
        self.segment = self.version = ""
        self.held = ExitStack()
        """Released once the reply has been sent."""
        self.holds_memory = False
        self._uploads, self._work = uploads, work

    async def body(self, cost: Callable[[Body], int]) -> Body:
        """`cost` is the memory that decoding and answering a body takes."""
        # Once a body is here the ledger measures it, but it keeps its turn until it can go on.
        with ExitStack() as waiting:
            try:
                with ExitStack() as arriving:
                    body = await self._receive(arriving, waiting)
            except TimeoutError:
                raise DeadlineExceededError(
                    f"the body did not arrive within {TIMEOUT_SECONDS} seconds"
                ) from None
            except (HttpProcessingError, web.RequestPayloadError, ConnectionError):
                raise InvalidArgumentError("the body is cut short or malformed") from None
            if (size := cost(body)) > _UNCLAIMED_BYTES:
                self.held.callback(self._work.release, await self._work.claim(size))
                self.holds_memory = True
        return body

    async def _receive(self, arriving: ExitStack, waiting: ExitStack) -> Body:
        request = self.request
        length, encoding = request.content_length, _encoding_of(request)
        _check_length(length or 0)
        if request.headers.get("Expect", "").lower() == "100-continue":
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            request.writer.output_size = 0  # Or aiohttp would take the reply to have begun.
        body, filled, claim = bytearray(), 0, None
        pieces = _inflated(request, encoding) if encoding else _pieces(request)
        async with asyncio.timeout(TIMEOUT_SECONDS) as timeout, aclosing(pieces):
            async for piece in pieces:
                _check_length(end := filled + len(piece))
                if end > SMALL_BYTES and claim is None:
                    timeout.reschedule(None)  # Waiting for our turn is not the sender's fault.
                    most = MAX_MESSAGE_BYTES if encoding or length is None else length
                    claim = await self._uploads.claim(most)
                    arriving.callback(self._uploads.release_memory, claim)
                    waiting.callback(self._uploads.release_turn, claim)
                    timeout.reschedule(asyncio.get_running_loop().time() + TIMEOUT_SECONDS)
                    # All at once: bodies that grow side by side leave a trail of touched pages.
                    body = body.ljust(most)
                body[filled:end], filled = piece, end
        del body[filled:]
        return body


class Endpoint(NamedTuple):
    """An HTTP route and its handler."""

    name: str
    """Its label in metrics."""
    verb: str
    path: re.Pattern[str]
    """May have the groups `segment` and `version`."""
    answer: Callable[[Exchange], Awaitable[Response]]
    access: Access
    urgent: bool
    """It must get through to an overloaded or draining server."""


def route(
    name: str,
    line: str,
    answer: Callable[[Exchange], Awaitable[Response]],
    access: Access = Access.READ,
    *,
    urgent: bool = False,
) -> Endpoint:
    """`line` is a verb and a pattern, such as "GET /metrics"."""
    verb, path = line.split()
    return Endpoint(name, verb, re.compile(path), answer, access, urgent)


def _check_length(length: int) -> None:
    if length > MAX_MESSAGE_BYTES:
        raise ResourceExhaustedError(
            f"the body is larger than the limit of {format_size(MAX_MESSAGE_BYTES)}; "
            "send fewer rows at a time"
        )


def _encoding_of(request: web.BaseRequest) -> str:
    encoding = request.headers.get("Content-Encoding", "").strip().lower()
    if encoding not in ("", "identity", "gzip", "deflate"):
        raise InvalidArgumentError(
            f"the Content-Encoding {quoted(encoding)} is neither gzip nor deflate"
        )
    return "" if encoding == "identity" else encoding


async def _pieces(request: web.BaseRequest) -> AsyncGenerator[bytes, None]:
    while piece := await request.content.readany():
        yield piece


async def _inflated(request: web.BaseRequest, encoding: str) -> AsyncGenerator[bytes, None]:
    """The body in small pieces, however far it was compressed."""
    inflater = zlib.decompressobj(_GZIP_OR_ZLIB)
    damaged = InvalidArgumentError(f"the body is not one whole {encoding} stream")
    while packed := await request.content.readany():
        try:
            while piece := inflater.decompress(packed, SMALL_BYTES):
                yield piece
                packed = inflater.unconsumed_tail
        except zlib.error:
            raise damaged from None
        if inflater.unused_data:
            raise damaged
    if not inflater.eof:
        raise damaged
