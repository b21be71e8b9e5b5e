"""The `inference.GRPCInferenceService` service."""

from hotset_protos.inference import inference_pb2 as pb
from hotset_server.open_inference.handler import InferenceHandler
from hotset_server.open_inference.repository import Repository, server_metadata
from hotset_server.rpc import tensor_wire
from hotset_server.rpc.methods import Method, Unary, service
from hotset_server.security.authorizer import Access
from hotset_server.transport.call import Call
from hotset_server.transport.context import ServerContext


class InferenceService:
    """Handlers for the Open Inference Protocol's gRPC methods."""

    def __init__(self, server_context: ServerContext) -> None:
        self._server_context = server_context
        self._handler = InferenceHandler(server_context.engine)
        self._repository = Repository(server_context.engine)

    def methods(self) -> dict[str, Method]:
        load, unload = pb.RepositoryModelLoadRequest, pb.RepositoryModelUnloadRequest
        repository = {
            "RepositoryIndex": Unary(pb.RepositoryIndexRequest, self.index),
            "RepositoryModelLoad": Unary(load, self.load, Access.ADMIN, urgent=True),
            "RepositoryModelUnload": Unary(unload, self.unload, Access.ADMIN, urgent=True),
        }
        # MLServer also has these as a service of their own, which its older clients call.
        return service("inference.model_repository.ModelRepositoryService", **repository) | service(
            "inference.GRPCInferenceService",
            ServerLive=Unary(pb.ServerLiveRequest, self.live, Access.HEALTH, urgent=True),
            ServerReady=Unary(pb.ServerReadyRequest, self.ready, Access.HEALTH, urgent=True),
            ServerMetadata=Unary(pb.ServerMetadataRequest, self.metadata, urgent=True),
            ModelReady=Unary(pb.ModelReadyRequest, self.model_ready),
            ModelMetadata=Unary(pb.ModelMetadataRequest, self.model_metadata),
            ModelInfer=Unary(pb.ModelInferRequest, self.infer, extra_cost=tensor_wire.columns_cost),
            **repository,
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

    async def infer(self, request: pb.ModelInferRequest, call: Call) -> pb.ModelInferResponse:
        inference = await self._handler.infer(tensor_wire.decode(request), call)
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
