"""The standard `grpc.health.v1.Health` service.

grpcio's own servicer never ends a watch, so one watcher would hold up every drain.
"""

import asyncio
from collections.abc import Collection
from typing import Any

import grpc
from grpc_health.v1 import health_pb2 as pb

from hotset_server.front import Front
from hotset_server.rpc.calls import Calls, Context, service
from hotset_server.security.guard import Access
from hotset_store.errors import NotFoundError, quoted

NAME = "grpc.health.v1.Health"

_Reply = pb.HealthCheckResponse
_WATCH_SECONDS = 0.1


class HealthService:
    def __init__(self, front: Front, services: Collection[str]) -> None:
        self._front = front
        self._services = {"", *services}

    def handler(self, calls: Calls) -> grpc.GenericRpcHandler:
        watch: grpc.RpcMethodHandler[Any, Any] = grpc.unary_stream_rpc_method_handler(
            self.watch, self._is_known, _Reply.SerializeToString
        )
        check = calls.control("Check", pb.HealthCheckRequest, self.check, Access.HEALTH)
        return service(NAME, check, ("Watch", watch))

    async def check(self, request: pb.HealthCheckRequest, _: object) -> pb.HealthCheckResponse:
        if request.service not in self._services:
            raise NotFoundError(f"no service {quoted(request.service)}")
        return self._reply(known=True)

    async def watch(self, known: bool, context: "Context[Any, Any]") -> None:
        last = None
        while True:
            draining = self._front.draining.is_set()
            if (reply := self._reply(known)) != last:
                await context.write(last := reply)
            if draining:
                return
            await asyncio.sleep(_WATCH_SECONDS)

    def _is_known(self, request: bytes) -> bool:
        """All that a watch keeps of its request, however long that was."""
        return pb.HealthCheckRequest.FromString(request).service in self._services

    def _reply(self, known: bool) -> pb.HealthCheckResponse:
        if not known:
            return _Reply(status=_Reply.SERVICE_UNKNOWN)
        return _Reply(status=_Reply.SERVING if self._front.ready else _Reply.NOT_SERVING)
