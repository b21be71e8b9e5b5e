"""What every HTTP request goes through: routing, authorization, admission, errors, metrics."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from time import perf_counter
from urllib.parse import unquote

from aiohttp import web

from hotset_core.errors import (
    HotsetError,
    InvalidArgumentError,
    NotFoundError,
    UnauthenticatedError,
    quoted,
)
from hotset_protos.limits import OVERLOADED
from hotset_server.http import documents
from hotset_server.http.browsers import check_site
from hotset_server.http.exchange import Endpoint, Exchange, Response, route
from hotset_server.security.authorizer import Access
from hotset_server.transport.admission import TIMEOUT_SECONDS, Quota
from hotset_server.transport.context import ServerContext, status_of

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


class _WrongVerbError(HotsetError):
    status = "UNIMPLEMENTED"

    def __init__(self, allowed: str) -> None:
        super().__init__(f"this route takes {allowed}")
        self.allowed = allowed


class Dispatcher:
    """Routes, authorizes, admits and meters each HTTP request."""

    def __init__(
        self,
        server_context: ServerContext,
        host: str,
        routes: Sequence[Endpoint],
        page: Callable[[int], Response],
    ) -> None:
        """`page` makes the status page with a given code, for a browser that has no token yet."""
        self._server_context, self._host, self._page = server_context, host, page
        self._routes = routes
        self._unknown = route("Unknown", "ANY .*", self._refuse, urgent=True)
        self._meters = {
            known.name: server_context.traffic.meter("http", known.name)
            for known in (*routes, self._unknown)
        }
        self._uploads = Quota(server_context.engine.residents.ledger)

    async def __call__(self, request: web.BaseRequest) -> web.StreamResponse:
        started, status = perf_counter(), "CANCELLED"
        exchange = Exchange(request, self._uploads, self._server_context.admission)
        found, names = self._find(request)
        try:
            self._check(request, found.access)
            with exchange.held, nullcontext() if found.urgent else self._server_context.admission:
                exchange.segment = _decoded(names.get("segment"))
                exchange.version = _decoded(names.get("version"))
                response = _native(await found.answer(exchange))
                if exchange.holds_memory:
                    await _send(request, response)
            status = "OK"
        except Exception as error:
            status, message = status_of(error)
            response = self._failure(request, status, message)
            if isinstance(error, _WrongVerbError):
                response.headers["Allow"] = error.allowed
        finally:
            self._meters[found.name].record(status, perf_counter() - started)
        if self._server_context.admission.draining:
            response.force_close()
        return response

    def _find(self, request: web.BaseRequest) -> tuple[Endpoint, dict[str, str]]:
        # Matched before decoding, so that %2F is always part of a name.
        path, verb = request.rel_url.raw_path, "GET" if request.method == "HEAD" else request.method
        for known in self._routes:
            if known.verb == verb and (match := known.path.fullmatch(path)):
                return known, match.groupdict()
        return self._unknown, {}

    async def _refuse(self, exchange: Exchange) -> Response:
        path = exchange.request.rel_url.raw_path
        for known in self._routes:
            if known.path.fullmatch(path):
                raise _WrongVerbError(known.verb)
        raise NotFoundError(f"there is no route {quoted(path)}")

    def _check(self, request: web.BaseRequest, access: Access) -> None:
        authorizer, tls = self._server_context.authorizer, self._server_context.tls
        mutual = tls is not None and tls.client_authority is not None
        if mutual and access is not Access.HEALTH and not request.get_extra_info("peercert"):
            raise UnauthenticatedError("this call needs a client certificate")
        authorizer.check(access, request.headers.get("Authorization", ""))
        trusts_loopback = not (authorizer.exposed or authorizer.tokens.ordinary or mutual)
        check_site(request.headers, access, self._host if trusts_loopback else None)

    def _failure(self, request: web.BaseRequest, status: str, message: str) -> web.Response:
        overloaded = message.startswith(OVERLOADED)
        code = 429 if overloaded else _CODES.get(status, 500)
        if code == 401 and request.path == "/" and "html" in request.headers.get("Accept", ""):
            response = _native(self._page(code))
        else:
            response = _native(documents.reply({"error": message, "status": status}, code))
        if code == 401:
            response.headers["WWW-Authenticate"] = "Bearer"
        if code in (429, 503):
            response.headers["Retry-After"] = "1"
        return response


def _native(response: Response | web.Response) -> web.Response:
    if isinstance(response, web.Response):
        return response
    headers = {"Content-Type": response.content_type, **response.headers}
    return web.Response(body=response.body, status=response.code, headers=headers)


def _decoded(name: str | None) -> str:
    try:
        return unquote(name or "", errors="strict")
    except UnicodeError:
        raise InvalidArgumentError("the path is not percent-encoded UTF-8") from None


async def _send(request: web.BaseRequest, response: web.Response) -> None:
    """Now, so that the reply leaves memory before its claim ends."""
    try:
        async with asyncio.timeout(TIMEOUT_SECONDS):
            await response.prepare(request)
            await response.write_eof()
    except (TimeoutError, ConnectionError):
        if request.transport is not None:
            request.transport.abort()
