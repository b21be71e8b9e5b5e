"""Server reflection, for grpcurl and its kin."""

from collections.abc import AsyncIterator, Sequence
from typing import Any

import grpc
from google.protobuf.descriptor_pool import DescriptorPool
from grpc_reflection.v1alpha import reflection
from grpc_reflection.v1alpha import reflection_pb2 as pb

from hotset_server.rpc.calls import Calls, service

_File = Any
"""A file descriptor, whose class depends on protobuf's backend."""

# The two versions differ only in name.
_NAMES = ("grpc.reflection.v1alpha.ServerReflection", "grpc.reflection.v1.ServerReflection")


def services_in(files: Sequence[_File]) -> list[str]:
    return [found.full_name for file in files for found in file.services_by_name.values()]


class ReflectionService:
    """The handler that gives callers the descriptors of our services."""

    def __init__(self, files: Sequence[_File]) -> None:
        # Our files are spread over two pools, and the default one may hold strangers' too.
        pool, files = DescriptorPool(), [*files, pb.DESCRIPTOR]
        for file in files:
            pool.AddSerializedFile(file.serialized_pb)
        self._servicer: Any = reflection.aio.ReflectionServicer(services_in(files), pool)

    def handlers(self, calls: Calls) -> list[grpc.GenericRpcHandler]:
        info = calls.stream("ServerReflectionInfo", pb.ServerReflectionRequest, self.info, _failure)
        return [service(name, info) for name in _NAMES]

    async def info(
        self, request: pb.ServerReflectionRequest, context: object
    ) -> pb.ServerReflectionResponse:
        async def only() -> AsyncIterator[pb.ServerReflectionRequest]:
            yield request

        replies: list[pb.ServerReflectionResponse] = [
            reply async for reply in self._servicer.ServerReflectionInfo(only(), context)
        ]
        return replies[0]


def _failure(status: str, message: str) -> pb.ServerReflectionResponse:
    error = pb.ErrorResponse(error_code=grpc.StatusCode[status].value[0], error_message=message)
    return pb.ServerReflectionResponse(error_response=error)
