"""gRPC by grpc.aio, for where ngh2 cannot be installed.

It receives a whole message before we learn its size, so it cannot bound messages that wait.
"""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

import grpc

from hotset_core.errors import HotsetError
from hotset_protos.limits import MAX_MESSAGE_BYTES
from hotset_server.rpc.calls import OK, Calls, GrpcCall
from hotset_server.scheduling import low_priority_threads
from hotset_server.security.tls import Tls
from hotset_server.transport import addresses, messages
from hotset_server.transport.call import Rules
from hotset_server.transport.context import ServerContext

_OPTIONS = [
    # By default a second server would share the port, and take half of the calls.
    ("grpc.so_reuseport", 0),
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    # Or gRPC counts finished calls that Python has yet to free, and resets new ones.
    ("grpc.http.overload_protection", 0),
    # Callers may ping as often as they like.
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_ping_strikes", 0),
]


@asynccontextmanager
async def listening(context: ServerContext, calls: Calls) -> AsyncIterator[str]:
    logging.getLogger("grpc._cython.cygrpc").addFilter(_is_our_fault)
    # A connection queues its own excess, rather than have it refused.
    streams = ("grpc.max_concurrent_streams", context.admission.max_in_flight)
    with low_priority_threads():
        server = grpc.aio.server(handlers=[_Handler(context, calls)], options=[*_OPTIONS, streams])
        address = _add_ports(server, context.engine.settings.listen, context.tls)
        await server.start()
    try:
        yield address
    finally:
        calls.end_idle_streams()
        await server.stop(context.grace_seconds)


class _Handler(grpc.GenericRpcHandler):
    def __init__(self, context: ServerContext, calls: Calls) -> None:
        self._context, self._calls = context, calls

    def service(self, details: grpc.HandlerCallDetails) -> "grpc.RpcMethodHandler[Any, Any]":
        headers = {
            name.encode(): str(value).encode() for name, value in details.invocation_metadata
        }
        headers[b":path"] = details.method.encode()
        method, rules = self._calls.find(headers[b":path"])

        async def handle(_: object, native: Any) -> None:
            call = _GrpcioCall(self._context, rules, headers, native)
            if (status := await self._calls.answer(method, call)) is not OK:
                with suppress(grpc.aio.BaseError):  # That is how abort returns.
                    await native.abort(grpc.StatusCode[status[0]], status[1])

        # On the wire, every kind of method is a stream in each direction.
        return grpc.stream_stream_rpc_method_handler(handle)


class _GrpcioCall(GrpcCall):
    def __init__(
        self, context: ServerContext, rules: Rules, headers: dict[bytes, bytes], native: Any
    ) -> None:
        super().__init__(context, rules, headers)
        self._native, self._task = native, asyncio.current_task()
        self._error: HotsetError | None = None

    @property
    def aborted(self) -> HotsetError | None:
        return self._error

    def abort(self, error: HotsetError) -> None:
        self._error = error
        if self._task is not None:
            self._task.cancel()

    async def receive(self, *, last: bool) -> bytes | None:
        try:
            async with asyncio.timeout(messages.TIMEOUT_SECONDS if last else None):
                message = await self._native.read()
        except TimeoutError:
            raise messages.too_slow() from None
        return message if isinstance(message, bytes) else None

    async def send(self, message: bytes, *, last: bool) -> None:
        try:
            await self._native.write(message)
        except grpc.aio.BaseError:  # The caller has left.
            raise asyncio.CancelledError from None


def _is_our_fault(record: logging.LogRecord) -> bool:
    """gRPC reports a reply that it could not send, when all that happened is that a caller left."""
    return not (record.exc_info and type(record.exc_info[1]).__name__ == "ExecuteBatchError")


def _add_ports(server: grpc.aio.Server, address: str, tls: Tls | None) -> str:
    def add(target: str) -> int:
        try:
            if tls:
                return server.add_secure_port(target, _credentials(tls))
            return server.add_insecure_port(target)
        except RuntimeError:
            raise addresses.cannot_listen(address) from None

    if address.startswith(addresses.UNIX):
        add(address)
        return address
    # gRPC takes no socket of ours, and never says why it could not bind: so try first.
    ips = []
    for trial in addresses.bind(address):
        with trial:
            ips.append(trial.getsockname()[0])
    port = addresses.port_of(address)
    for ip in ips:
        port = add(f"[{ip}]:{port}" if ":" in ip else f"{ip}:{port}")
    return f"{addresses.host_of(address)}:{port}"


def _credentials(tls: Tls) -> grpc.ServerCredentials:
    return grpc.ssl_server_credentials(
        [(tls.key, tls.certificate)],
        root_certificates=tls.client_authority,
        require_client_auth=tls.client_authority is not None,
    )
