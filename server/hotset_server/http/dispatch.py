"""Finds each HTTP request's route, and turns its handler's result or error into a reply."""

import asyncio
from collections.abc import Callable, Sequence
from urllib.parse import unquote

from hotset_core.errors import HotsetError, InvalidArgumentError, NotFoundError, quoted
from hotset_protos.limits import OVERLOADED
from hotset_server.http import documents
from hotset_server.http.exchange import Endpoint, Exchange, Response, route
from hotset_server.transport.call import Rules
from hotset_server.transport.context import ServerContext, UnimplementedError, status_of
from hotset_server.transport.http1 import Http1Stream
from hotset_server.transport.stream import SMALL_BYTES

_CODES = {
    "INVALID_ARGUMENT": 400,
    "UNAUTHENTICATED": 401,
    "PERMISSION_DENIED": 403,
    "NOT_FOUND": 404,
    "UNIMPLEMENTED": 405,
    "DEADLINE_EXCEEDED": 408,
    "RESOURCE_EXHAUSTED": 413,
    "UNAVAILABLE": 503,
}


class _WrongVerbError(UnimplementedError):
    def __init__(self, allowed: str) -> None:
        super().__init__(f"this route takes {allowed}")
        self.allowed = allowed


class Dispatcher:
    """Answers each HTTP/1.1 stream with the handler of its route."""

    def __init__(
        self,
        context: ServerContext,
        host: str,
        routes: Sequence[Endpoint],
        page: Callable[[int], Response],
    ) -> None:
        """`page` makes the status page with a given code, for a browser that has no token yet."""
        self._context, self._host, self._page = context, host, page
        self._routes = routes
        self._unknown = route("Unknown", "ANY .*", self._no_route, urgent=True)
        self._rules = {
            known.name: Rules(known.access, known.urgent, context.traffic.meter("http", known.name))
            for known in (*routes, self._unknown)
        }

    async def answer(self, stream: Http1Stream) -> None:
        found, names = self._find(stream)
        exchange = Exchange(self._context, self._rules[found.name], stream, self._host)
        try:
            with exchange:
                if names:
                    exchange.segment = _decoded(names.get("segment"))
                    exchange.version = _decoded(names.get("version"))
                response = await found.answer(exchange)
                if len(response.body) > SMALL_BYTES and not found.urgent:
                    exchange.admission.stalled.check_room_for_reply()
        except asyncio.CancelledError:
            if stream.closed or stream.error is None:
                raise
            response = self._failure(stream, stream.error)
        except Exception as error:
            response = self._failure(stream, error)
        self._respond(stream, response)
        del response
        if stream.unsent > SMALL_BYTES:
            with exchange.admission.stalled.holding(stream, stream.unsent):
                await stream.drain()

    def refuse(self, stream: Http1Stream, error: HotsetError) -> None:
        self._rules[self._find(stream)[0].name].meter.record(error.status, 0.0)
        self._respond(stream, self._failure(stream, error))

    def _respond(self, stream: Http1Stream, response: Response) -> None:
        if self._context.admission.draining:
            stream.keep_alive = False
        stream.respond(response.code, response.content_type, response.headers, response.body)

    def _find(self, stream: Http1Stream) -> tuple[Endpoint, dict[str, str]]:
        # Matched before decoding, so that %2F is always part of a name.
        path, method = _path(stream.headers), stream.headers[b":method"]
        verb = "GET" if method == b"HEAD" else method.decode()
        for known in self._routes:
            if known.verb == verb and (match := known.path.fullmatch(path)):
                return known, match.groupdict()
        return self._unknown, {}

    async def _no_route(self, exchange: Exchange) -> Response:
        path = _path(exchange.headers)
        for known in self._routes:
            if known.path.fullmatch(path):
                raise _WrongVerbError(known.verb)
        raise NotFoundError(f"there is no route {quoted(path)}")

    def _failure(self, stream: Http1Stream, error: Exception) -> Response:
        status, message = status_of(error)
        code = 429 if message.startswith(OVERLOADED) else _CODES.get(status, 500)
        headers = stream.headers
        if code == 401 and headers[b":path"] == b"/" and b"html" in headers.get(b"accept", b""):
            response = self._page(code)
        else:
            response = documents.reply({"error": message, "status": status}, code)
        added = {}
        if code == 401:
            added["WWW-Authenticate"] = "Bearer"
        if code in (429, 503):
            added["Retry-After"] = "1"
        if isinstance(error, _WrongVerbError):
            added["Allow"] = error.allowed
        return response._replace(headers={**response.headers, **added})


def _path(headers: dict[bytes, bytes]) -> str:
    return headers[b":path"].decode(errors="surrogateescape")


def _decoded(name: str | None) -> str:
    if not name or "%" not in name:
        return name or ""
    try:
        return unquote(name, errors="strict")
    except UnicodeError:
        raise InvalidArgumentError("the path is not percent-encoded UTF-8") from None
