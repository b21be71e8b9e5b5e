"""The standard `grpc.health.v1.Health` service.

grpcio's own servicer never ends a watch, so one watcher would hold up every drain.
"""

import asyncio
from collections.abc import AsyncIterator, Collection

from grpc_health.v1 import health_pb2 as pb

from hotset_core.errors import NotFoundError, quoted
from hotset_server.rpc.methods import Method, Unary, Watching, service
from hotset_server.security.authorizer import Access
from hotset_server.transport.context import ServerContext

_Reply = pb.HealthCheckResponse
_WATCH_SECONDS = 0.1


class HealthService:
    """Handlers that report whether the server is ready for calls."""

    def __init__(self, server_context: ServerContext, services: Collection[str]) -> None:
        self._server_context = server_context
        self._services = {"", *services}

    def methods(self) -> dict[str, Method]:
        return service(
            "grpc.health.v1.Health",
            Check=Unary(pb.HealthCheckRequest, self.check, Access.HEALTH, urgent=True),
            Watch=Watching(pb.HealthCheckRequest, self.watch),
        )

    async def check(self, request: pb.HealthCheckRequest, _: object) -> pb.HealthCheckResponse:
        if request.service not in self._services:
            raise NotFoundError(f"no service {quoted(request.service)}")
        return self._reply(known=True)

    async def watch(self, request: pb.HealthCheckRequest) -> AsyncIterator[pb.HealthCheckResponse]:
        last = None
        while True:
            draining = self._server_context.admission.draining
            if (reply := self._reply(request.service in self._services)) != last:
                yield (last := reply)
            if draining:
                return
            await asyncio.sleep(_WATCH_SECONDS)

    def _reply(self, known: bool) -> pb.HealthCheckResponse:
        if not known:
            return _Reply(status=_Reply.SERVICE_UNKNOWN)
        return _Reply(status=_Reply.SERVING if self._server_context.ready else _Reply.NOT_SERVING)
