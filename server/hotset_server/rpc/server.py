"""The gRPC listener."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import grpc

from hotset_protos.limits import MAX_MESSAGE_BYTES
from hotset_server.engine import Engine
from hotset_server.engine.admin import Admin
from hotset_server.rpc.admin import AdminService
from hotset_server.rpc.calls import Calls
from hotset_server.rpc.intake import SMALL_BYTES, Intake
from hotset_server.rpc.prediction import PredictionService
from hotset_store.errors import UnavailableError


@asynccontextmanager
async def listening(engine: Engine, intake: Intake) -> AsyncIterator[str]:
    """Serve on the address that this yields; on the way out, finish the calls in flight."""
    settings, calls = engine.settings, Calls(intake)
    server = grpc.aio.server(
        handlers=[
            PredictionService(engine).handler(calls),
            AdminService(Admin(engine)).handler(calls),
        ],
        options=[
            # By default a second server would share the port, and take half of the calls.
            ("grpc.so_reuseport", 0),
            ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
            # A connection queues its own excess, rather than have it refused.
            ("grpc.max_concurrent_streams", settings.max_in_flight),
            # What a sender may push before we choose to read it.
            ("grpc.http2.bdp_probe", 0),
            ("grpc.http2.lookahead_bytes", SMALL_BYTES),
        ],
    )
    try:
        port = server.add_insecure_port(settings.listen)
    except RuntimeError:
        raise UnavailableError(f"cannot listen on {settings.listen}; is it in use?") from None
    await server.start()
    try:
        yield f"{settings.listen.rpartition(':')[0]}:{port}"
    finally:
        await calls.drain()
        await server.stop(settings.drain_seconds)
