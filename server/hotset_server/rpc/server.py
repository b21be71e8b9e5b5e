"""The gRPC listener: every service, on the transport that the settings choose."""

import logging
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager

from grpc_health.v1 import health_pb2

from hotset_core.errors import InvalidArgumentError
from hotset_protos.inference import inference_pb2
from hotset_protos.v1 import hotset_pb2
from hotset_server.engine.admin import Admin
from hotset_server.rpc.admin import AdminService
from hotset_server.rpc.calls import Calls
from hotset_server.rpc.health import HealthService
from hotset_server.rpc.inference import InferenceService
from hotset_server.rpc.prediction import PredictionService
from hotset_server.rpc.reflection import ReflectionService, services_in
from hotset_server.transport.context import ServerContext

_log = logging.getLogger(__name__)

_FILES = (hotset_pb2.DESCRIPTOR, inference_pb2.DESCRIPTOR, health_pb2.DESCRIPTOR)

Transport = Callable[[ServerContext, Calls], AbstractAsyncContextManager[str]]
"""Serves the calls on the address that it yields."""


def import_transport(name: str) -> Transport:
    """Imports that one alone, since grpcio would cost a server that does not use it 15 MiB."""
    if name != "grpcio":
        try:
            from hotset_server.rpc import ngh2_transport
        except ImportError as error:
            if name == "ngh2":
                raise InvalidArgumentError(f"transport: cannot use ngh2: {error}") from None
            _log.warning("ngh2 is not installed, so gRPC is served by grpcio, which is slower")
        else:
            return ngh2_transport.listening
    from hotset_server.rpc import grpcio_transport

    return grpcio_transport.listening


def listening(context: ServerContext, transport: Transport) -> AbstractAsyncContextManager[str]:
    """Serve on the address that this yields."""
    methods = (
        PredictionService(context.engine).methods()
        | AdminService(Admin(context.engine)).methods()
        | InferenceService(context).methods()
        | HealthService(context, services_in(_FILES)).methods()
        | ReflectionService(_FILES).methods()
    )
    return transport(context, Calls(context, methods))
