"""Accepts the connections of one port, and closes them when the server stops."""

import asyncio
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from hotset_server.transport import addresses
from hotset_server.transport.connection import IDLE_SECONDS, Connection, S
from hotset_server.transport.context import ServerContext
from hotset_server.transport.stream import Application

_BACKLOG = 2048
_LEAST_GRACE_SECONDS = 0.1
_POLL_SECONDS = 0.01


@asynccontextmanager
async def listen(
    context: ServerContext,
    address: str,
    kind: type[Connection[S]],
    application: Application[S],
    tls: ssl.SSLContext | None,
) -> AsyncIterator[str]:
    """Serve on the address that this yields, which has the real port in place of 0."""
    loop, sockets = asyncio.get_running_loop(), addresses.bind(address)
    connections: set[Connection[S]] = set()
    async with AsyncExitStack() as stack:
        context.engine.background.start("checking timeouts", lambda: _check_timeouts(connections))
        stack.push_async_callback(_close, connections, context)
        for sock in sockets:
            # Connections inherit it, so that the system ends those whose peers have vanished.
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            server = await loop.create_server(
                lambda: kind(application, context.admission, tls, connections),
                sock=sock,
                backlog=_BACKLOG,
            )
            stack.callback(server.close)
        if address.startswith(addresses.UNIX):
            yield address
        else:
            yield f"{addresses.host_of(address)}:{sockets[0].getsockname()[1]}"


async def _check_timeouts(connections: set[Connection[S]]) -> None:
    while True:
        await asyncio.sleep(IDLE_SECONDS / 15)
        for connection in list(connections):
            connection.check_timeouts()


async def _close(connections: set[Connection[S]], context: ServerContext) -> None:
    for connection in list(connections):
        connection.shut_down()
    loop = asyncio.get_running_loop()
    deadline = loop.time() + max(context.grace_seconds, _LEAST_GRACE_SECONDS)
    while connections and loop.time() < deadline:
        await asyncio.sleep(_POLL_SECONDS)
    for connection in list(connections):
        connection.abort()
