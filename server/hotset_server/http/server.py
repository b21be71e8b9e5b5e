"""The HTTP listener."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from aiohttp import web
from aiohttp.http import HttpProcessingError

from hotset_server import addresses
from hotset_server.front import Front
from hotset_server.http.connections import frugal
from hotset_server.http.dispatch import Dispatcher
from hotset_server.http.inference import InferenceRoutes
from hotset_server.http.metrics import Metrics
from hotset_server.http.predict import PredictRoutes
from hotset_server.http.status import Status
from hotset_server.rpc.intake import SMALL_BYTES

_log = logging.getLogger(__name__)

# Longer than the minute for which load balancers keep an idle connection.
_IDLE_SECONDS = 75
_LEAST_GRACE_SECONDS = 0.1
_BACKLOG = 1024


@asynccontextmanager
async def listening(front: Front, address: str) -> AsyncIterator[str]:
    """Serve at the URL that this yields."""
    sockets, status = addresses.bind(address), Status(front)
    server = _server(front, addresses.host_of(address), status)
    async with AsyncExitStack() as stack:
        stack.callback(asyncio.create_task(status.keep_history()).cancel)
        stack.push_async_callback(_close_connections, server, front)
        for sock in sockets:
            listener = await asyncio.get_running_loop().create_server(
                lambda: frugal(server(), front.tls), sock=sock, backlog=_BACKLOG
            )
            stack.callback(listener.close)
        if address.startswith(addresses.UNIX):
            yield address
        else:
            scheme = "https" if front.tls else "http"
            yield f"{scheme}://{addresses.host_of(address)}:{sockets[0].getsockname()[1]}/"


def _server(front: Front, host: str, status: Status) -> web.Server:
    parts = (InferenceRoutes(front), PredictRoutes(front.engine), Metrics(front), status)
    routes = [route for part in parts for route in part.routes()]
    _log.addFilter(_is_our_fault)
    return web.Server(
        Dispatcher(front, host, routes, status.page),
        handler_cancellation=True,
        logger=_log,
        access_log=None,
        keepalive_timeout=_IDLE_SECONDS,
        # Bodies are inflated and buffered only as memory is claimed for them.
        auto_decompress=False,
        read_bufsize=SMALL_BYTES // 4,
    )


async def _close_connections(server: web.Server, front: Front) -> None:
    server.pre_shutdown()
    await server.shutdown(max(front.grace_seconds, _LEAST_GRACE_SECONDS))


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A malformed request gets its 400, and is no news to an operator."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError | web.RequestPayloadError | ConnectionError)
