"""The gRPC listener."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import grpc
from grpc_health.v1 import health_pb2

from hotset_protos.inference import inference_pb2
from hotset_protos.limits import MAX_MESSAGE_BYTES
from hotset_protos.v1 import hotset_pb2
from hotset_server.engine.admin import Admin
from hotset_server.rpc.admin import AdminService
from hotset_server.rpc.calls import Calls
from hotset_server.rpc.health import HealthService
from hotset_server.rpc.inference import InferenceService
from hotset_server.rpc.prediction import PredictionService
from hotset_server.rpc.reflection import ReflectionService, services_in
from hotset_server.security.tls import Tls
from hotset_server.transport import addresses
from hotset_server.transport.admission import SMALL_BYTES
from hotset_server.transport.context import ServerContext

_FILES = (hotset_pb2.DESCRIPTOR, inference_pb2.DESCRIPTOR, health_pb2.DESCRIPTOR)


@asynccontextmanager
async def listening(server_context: ServerContext) -> AsyncIterator[str]:
    """Serve on the address that this yields."""
    logging.getLogger("grpc._cython.cygrpc").addFilter(_is_our_fault)
    engine, calls = server_context.engine, Calls(server_context)
    server = grpc.aio.server(
        handlers=[
            PredictionService(engine).handler(calls),
            AdminService(Admin(engine)).handler(calls),
            InferenceService(server_context).handler(calls),
            HealthService(server_context, services_in(_FILES)).handler(calls),
            *ReflectionService(_FILES).handlers(calls),
        ],
        options=[
            # By default a second server would share the port, and take half of the calls.
            ("grpc.so_reuseport", 0),
            ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
            # A connection queues its own excess, rather than have it refused.
            ("grpc.max_concurrent_streams", engine.settings.max_in_flight),
            # Or gRPC counts finished calls that Python has yet to free, and resets new ones.
            ("grpc.http.overload_protection", 0),
            # What a sender may push before we choose to read it.
            ("grpc.http2.bdp_probe", 0),
            ("grpc.http2.lookahead_bytes", SMALL_BYTES),
            # Or a connection keeps megabytes of read buffer after one large message.
            ("grpc.experimental.tcp_max_read_buffer_size", 4 * SMALL_BYTES),
        ],
    )
    address = _add_ports(server, engine.settings.listen, server_context.tls)
    await server.start()
    try:
        yield address
    finally:
        await asyncio.gather(calls.end_idle_streams(), server.stop(server_context.grace_seconds))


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
