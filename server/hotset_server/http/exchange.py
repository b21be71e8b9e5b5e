"""What an HTTP handler is given and returns, and how it is tied to a route."""

import re
from collections.abc import Awaitable, Callable, Mapping
from typing import NamedTuple

from hotset_core.errors import HotsetError, InvalidArgumentError, UnauthenticatedError, quoted
from hotset_server.http.browsers import check_site
from hotset_server.security.authorizer import Access
from hotset_server.transport import messages
from hotset_server.transport.call import TINY_BYTES, Call, Rules
from hotset_server.transport.context import ServerContext
from hotset_server.transport.http1 import Http1Stream
from hotset_server.transport.messages import Body


class Response(NamedTuple):
    """An HTTP reply. The connection adds its length and date."""

    body: bytes
    content_type: str
    code: int = 200
    headers: Mapping[str, str] = {}


class Exchange(Call):
    """One HTTP request: its headers, the names in its path, and its body."""

    __slots__ = ("_own_host", "_stream", "segment", "version")

    def __init__(
        self, context: ServerContext, rules: Rules, stream: Http1Stream, own_host: str
    ) -> None:
        super().__init__(context, rules, stream.headers)
        self._stream, self._own_host = stream, own_host
        self.segment = self.version = ""

    @property
    def aborted(self) -> HotsetError | None:
        return self._stream.error

    def authorize(self) -> None:
        authorizer, tls, access = self.context.authorizer, self.context.tls, self.rules.access
        mutual = tls is not None and tls.client_authority is not None
        if mutual and access is not Access.HEALTH and not self._stream.connection.certified:
            raise UnauthenticatedError("this call needs a client certificate")
        super().authorize()
        trusts_loopback = not (authorizer.exposed or authorizer.tokens.ordinary or mutual)
        check_site(self.headers, access, self._own_host if trusts_loopback else None)

    async def body(self, cost: Callable[[Body], int]) -> Body:
        """`cost` is the memory that decoding and answering a body takes."""
        stream = self._stream
        if (
            stream.ended
            and len(stream.buffer) <= TINY_BYTES
            and b"content-encoding" not in self.headers
        ):
            return stream.take(TINY_BYTES)
        chunked = b"transfer-encoding" in self.headers
        length = None if chunked else int(self.headers.get(b"content-length", 0))
        encoding = self._encoding()
        messages.check_size(length or 0)
        stream.ask_for_body()
        body = await messages.receive(self, stream, length, encoding, last=True)
        if len(body) > TINY_BYTES:
            await self.claim(cost(body))
        return body

    def _encoding(self) -> str:
        encoding = self.header(b"content-encoding").lower()
        if encoding not in ("", "identity", "gzip", "deflate"):
            raise InvalidArgumentError(
                f"the Content-Encoding {quoted(encoding)} is neither gzip nor deflate"
            )
        return "" if encoding == "identity" else encoding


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
