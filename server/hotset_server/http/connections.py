"""Connections that read a little at a time, so that a body which must wait stays with its sender.

The event loop would take 256 KiB from each before we could pause it, and as much again under TLS:
a crowd of uploads would then pass the memory limit without one of them being let in.
"""

import asyncio
from asyncio import sslproto
from typing import Any, cast

from hotset_server.security.tls import Tls
from hotset_server.transport.admission import SMALL_BYTES

# One for all: it is emptied as soon as it is filled.
_BUFFER = memoryview(bytearray(SMALL_BYTES))


def frugal(connection: asyncio.Protocol, tls: Tls | None) -> asyncio.BaseProtocol:
    if tls is None:
        return _SmallReads(connection)
    loop, waiter = asyncio.get_running_loop(), cast(Any, None)  # Nobody awaits the handshake.
    return _SmallTls(loop, _SmallReads(connection), tls.context, waiter, server_side=True)


class _SmallTls(sslproto.SSLProtocol):
    """What `create_server(ssl=...)` would use, which has no setting for its buffer."""

    max_size = SMALL_BYTES


class _SmallReads(asyncio.BufferedProtocol):
    def __init__(self, connection: asyncio.Protocol) -> None:
        self._connection = connection

    def get_buffer(self, sizehint: int) -> memoryview:
        return _BUFFER

    def buffer_updated(self, nbytes: int) -> None:
        self._connection.data_received(bytes(_BUFFER[:nbytes]))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        if limit_undeciphered := getattr(transport, "set_read_buffer_limits", None):
            limit_undeciphered(SMALL_BYTES)
        self._connection.connection_made(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._connection.connection_lost(exc)

    def pause_writing(self) -> None:
        self._connection.pause_writing()

    def resume_writing(self) -> None:
        self._connection.resume_writing()
