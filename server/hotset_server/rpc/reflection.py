"""Server reflection, for grpcurl and its kin."""

from collections.abc import Iterator, Sequence
from typing import Any

from grpc_reflection.v1alpha import reflection_pb2 as pb

from hotset_core.errors import InvalidArgumentError, NotFoundError, quoted
from hotset_server.rpc.methods import STATUS_CODES, Method, Streaming, service

_Descriptor = Any
"""The class of a descriptor depends on protobuf's backend."""

# The two versions differ only in name.
_NAMES = ("grpc.reflection.v1alpha.ServerReflection", "grpc.reflection.v1.ServerReflection")


def services_in(files: Sequence[_Descriptor]) -> list[str]:
    return [found.full_name for file in files for found in file.services_by_name.values()]


class ReflectionService:
    """Gives callers the descriptors of our services, which import no file and have no extension.

    grpcio's own servicer needs grpcio, and cannot find a method or a field by its name.
    """

    def __init__(self, files: Sequence[_Descriptor]) -> None:
        files = [*files, pb.DESCRIPTOR]
        self._services = sorted(services_in(files))
        self._by_name = {file.name: file.serialized_pb for file in files}
        self._by_symbol = {name: file.serialized_pb for file in files for name in _symbols(file)}

    def methods(self) -> dict[str, Method]:
        info = Streaming(pb.ServerReflectionRequest, self.info, _failure)
        older, newer = (service(name, ServerReflectionInfo=info) for name in _NAMES)
        return older | newer

    async def info(
        self, request: pb.ServerReflectionRequest, _: object
    ) -> pb.ServerReflectionResponse:
        try:
            reply = self._reply(request)
        except NotFoundError as error:
            reply = _failure(error.status, str(error))
        reply.original_request.CopyFrom(request)
        return reply

    def _reply(self, request: pb.ServerReflectionRequest) -> pb.ServerReflectionResponse:
        reply = pb.ServerReflectionResponse()
        files = reply.file_descriptor_response.file_descriptor_proto
        match request.WhichOneof("message_request"):
            case "list_services":
                for name in self._services:
                    reply.list_services_response.service.add(name=name)
            case "file_by_filename":
                files.append(_find(self._by_name, request.file_by_filename))
            case "file_containing_symbol":
                files.append(_find(self._by_symbol, request.file_containing_symbol))
            case "all_extension_numbers_of_type":
                _find(self._by_symbol, name := request.all_extension_numbers_of_type)
                reply.all_extension_numbers_response.base_type_name = name
            case "file_containing_extension":
                raise NotFoundError("there are no extensions")
            case _:
                raise InvalidArgumentError("the request asks for nothing")
        return reply


def _find(files: dict[str, bytes], name: str) -> bytes:
    if name not in files:
        raise NotFoundError(f"there is no {quoted(name)}")
    return files[name]


def _symbols(file: _Descriptor) -> Iterator[str]:
    for found in file.services_by_name.values():
        yield from (each.full_name for each in (found, *found.methods))
    messages = list(file.message_types_by_name.values())
    while messages:
        message = messages.pop()
        messages += message.nested_types
        yield from (each.full_name for each in (message, *message.fields, *message.enum_types))


def _failure(status: str, message: str) -> pb.ServerReflectionResponse:
    error = pb.ErrorResponse(error_code=STATUS_CODES[status], error_message=message)
    return pb.ServerReflectionResponse(error_response=error)
