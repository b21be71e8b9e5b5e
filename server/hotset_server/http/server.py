"""The HTTP listener."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from aiohttp import web
from aiohttp.http import HttpProcessingError

from hotset_server.http.connections import frugal
from hotset_server.http.dispatch import Dispatcher
from hotset_server.http.inference import InferenceRoutes
from hotset_server.http.metrics import Metrics
from hotset_server.http.predict import PredictRoutes
from hotset_server.http.status import Status
from hotset_server.transport import addresses
from hotset_server.transport.admission import SMALL_BYTES
from hotset_server.transport.context import ServerContext

_log = logging.getLogger(__name__)

# Longer than the minute for which load balancers keep an idle connection.
_IDLE_SECONDS = 75
_LEAST_GRACE_SECONDS = 0.1
_BACKLOG = 1024


@asynccontextmanager
async def listening(server_context: ServerContext, address: str) -> AsyncIterator[str]:
    """Serve at the URL that this yields."""
    sockets, status = addresses.bind(address), Status(server_context)
    server = _server(server_context, addresses.host_of(address), status)
    async with AsyncExitStack() as stack:
        stack.callback(asyncio.create_task(status.keep_history()).cancel)
        stack.push_async_callback(_close_connections, server, server_context)
        for sock in sockets:
            listener = await asyncio.get_running_loop().create_server(
                lambda: frugal(server(), server_context.tls), sock=sock, backlog=_BACKLOG
            )
            stack.callback(listener.close)
        if address.startswith(addresses.UNIX):
            yield address
        else:
            scheme = "https" if server_context.tls else "http"
            yield f"{scheme}://{addresses.host_of(address)}:{sockets[0].getsockname()[1]}/"


def _server(server_context: ServerContext, host: str, status: Status) -> web.Server:
    parts = (
        InferenceRoutes(server_context),
        PredictRoutes(server_context.engine),
        Metrics(server_context),
        status,
    )
    routes = [route for part in parts for route in part.routes()]
    _log.addFilter(_is_our_fault)
    return web.Server(
        Dispatcher(server_context, host, routes, status.page),
        handler_cancellation=True,
        logger=_log,
        access_log=None,
        keepalive_timeout=_IDLE_SECONDS,
        # Bodies are inflated and buffered only as memory is claimed for them.
        auto_decompress=False,
        read_bufsize=SMALL_BYTES // 4,
    )


async def _close_connections(server: web.Server, server_context: ServerContext) -> None:
    server.pre_shutdown()
    await server.shutdown(max(server_context.grace_seconds, _LEAST_GRACE_SECONDS))


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A malformed request gets its 400, and is no news to an operator."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError | web.RequestPayloadError | ConnectionError)
