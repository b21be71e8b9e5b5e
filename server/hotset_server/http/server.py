"""The HTTP listener."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from hotset_server.http.dispatch import Dispatcher
from hotset_server.http.inference import InferenceRoutes
from hotset_server.http.metrics import Metrics
from hotset_server.http.predict import PredictRoutes
from hotset_server.http.status import Status
from hotset_server.transport import addresses
from hotset_server.transport.context import ServerContext
from hotset_server.transport.http1 import Http1Connection
from hotset_server.transport.listener import listen


@asynccontextmanager
async def listening(context: ServerContext, address: str) -> AsyncIterator[str]:
    """Serve at the URL that this yields."""
    status, tls = Status(context), context.tls
    parts = (InferenceRoutes(context), PredictRoutes(context.engine), Metrics(context), status)
    routes = [route for part in parts for route in part.routes()]
    dispatcher = Dispatcher(context, addresses.host_of(address), routes, status.page)
    secure = tls.for_http if tls else None
    async with listen(context, address, Http1Connection, dispatcher, secure) as bound:
        context.engine.background.start("sampling the status page's figures", status.keep_history)
        unix = address.startswith(addresses.UNIX)
        yield address if unix else f"{'https' if tls else 'http'}://{bound}/"
