"""The `inference.GRPCInferenceService` service."""

import grpc

from hotset_protos.inference import inference_pb2 as pb
from hotset_server.open_inference.handler import InferenceHandler
from hotset_server.open_inference.repository import Repository, server_metadata
from hotset_server.rpc import tensor_wire
from hotset_server.rpc.calls import Calls, service
from hotset_server.security.authorizer import Access
from hotset_server.transport.context import ServerContext


class InferenceService:
    """Handlers for the Open Inference Protocol's gRPC methods."""

    def __init__(self, server_context: ServerContext) -> None:
        self._server_context = server_context
        self._handler = InferenceHandler(server_context.engine)
        self._repository = Repository(server_context.engine)

    def handler(self, calls: Calls) -> grpc.GenericRpcHandler:
        load, unload = pb.RepositoryModelLoadRequest, pb.RepositoryModelUnloadRequest
        return service(
            "inference.GRPCInferenceService",
            calls.control("ServerLive", pb.ServerLiveRequest, self.live, Access.HEALTH),
            calls.control("ServerReady", pb.ServerReadyRequest, self.ready, Access.HEALTH),
            calls.unary("ModelReady", pb.ModelReadyRequest, self.model_ready),
            calls.control("ServerMetadata", pb.ServerMetadataRequest, self.metadata, Access.READ),
            calls.unary("ModelMetadata", pb.ModelMetadataRequest, self.model_metadata),
            calls.bulky("ModelInfer", pb.ModelInferRequest, self.infer, tensor_wire.cost),
            calls.unary("RepositoryIndex", pb.RepositoryIndexRequest, self.index),
            calls.control("RepositoryModelLoad", load, self.load, Access.ADMIN),
            calls.control("RepositoryModelUnload", unload, self.unload, Access.ADMIN),
        )

    async def live(self, *_: object) -> pb.ServerLiveResponse:
        return pb.ServerLiveResponse(live=True)

    async def ready(self, *_: object) -> pb.ServerReadyResponse:
        return pb.ServerReadyResponse(ready=self._server_context.ready)

    async def model_ready(self, request: pb.ModelReadyRequest, _: object) -> pb.ModelReadyResponse:
        ready = await self._repository.is_ready(request.name, request.version)
        return pb.ModelReadyResponse(ready=ready)

    async def metadata(self, *_: object) -> pb.ServerMetadataResponse:
        return pb.ServerMetadataResponse(**server_metadata())

    async def model_metadata(
        self, request: pb.ModelMetadataRequest, _: object
    ) -> pb.ModelMetadataResponse:
        fields = await self._repository.metadata(request.name, request.version)
        return pb.ModelMetadataResponse(**fields)

    async def infer(self, request: pb.ModelInferRequest, _: object) -> pb.ModelInferResponse:
        inference = await self._handler.infer(tensor_wire.decode(request))
        return tensor_wire.encode(inference, request.id, raw=bool(request.raw_input_contents))

    async def index(
        self, request: pb.RepositoryIndexRequest, _: object
    ) -> pb.RepositoryIndexResponse:
        return pb.RepositoryIndexResponse(models=await self._repository.index(request.ready))

    async def load(
        self, request: pb.RepositoryModelLoadRequest, _: object
    ) -> pb.RepositoryModelLoadResponse:
        name = request.model_name or request.repository_name  # KServe's name is field 1.
        await self._repository.load(name, request.parameters)
        return pb.RepositoryModelLoadResponse(model_name=name, isLoaded=True)

    async def unload(
        self, request: pb.RepositoryModelUnloadRequest, _: object
    ) -> pb.RepositoryModelUnloadResponse:
        name = request.model_name or request.repository_name
        await self._repository.unload(name)
        return pb.RepositoryModelUnloadResponse(model_name=name, isUnloaded=True)
