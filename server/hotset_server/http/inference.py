"""The Open Inference Protocol's REST routes."""

from functools import partial
from typing import Any

from hotset_server.http import documents, tensor_json
from hotset_server.http.documents import member, reply
from hotset_server.http.exchange import Endpoint, Exchange, Response, route
from hotset_server.open_inference.handler import InferenceHandler
from hotset_server.open_inference.repository import Repository, server_metadata
from hotset_server.security.authorizer import Access
from hotset_server.transport.context import ServerContext

# A name may hold slashes, so it is whatever the fixed words at either end leave.
_MODEL = "/v2/models/(?P<segment>.+?)(?:/versions/(?P<version>[^/]+))?"
_STORED = "/v2/repository/models/(?P<segment>.+)"


class InferenceRoutes:
    """Handlers for the routes under `/v2`."""

    def __init__(self, server_context: ServerContext) -> None:
        self._server_context = server_context
        self._handler = InferenceHandler(server_context.engine)
        self._repository = Repository(server_context.engine)

    def routes(self) -> list[Endpoint]:
        admin = partial(route, access=Access.ADMIN, urgent=True)
        return [
            route("ModelInfer", f"POST {_MODEL}/infer", self.infer),
            route("ServerLive", "GET /v2/health/live", self.live, Access.HEALTH, urgent=True),
            route("ServerReady", "GET /v2/health/ready", self.ready, Access.HEALTH, urgent=True),
            route("ServerMetadata", "GET /v2/?", self.metadata, urgent=True),
            route("ModelReady", f"GET {_MODEL}/ready", self.model_ready),
            route("ModelMetadata", f"GET {_MODEL}(?<!/infer)", self.model_metadata),
            route("RepositoryIndex", "POST /v2/repository/index", self.index),
            admin("RepositoryModelLoad", f"POST {_STORED}/load", self.load),
            admin("RepositoryModelUnload", f"POST {_STORED}/unload", self.unload),
        ]

    async def infer(self, exchange: Exchange) -> Response:
        request = await tensor_json.read(exchange)
        return tensor_json.reply(request, await self._handler.infer(request.question, exchange))

    async def live(self, _: Exchange) -> Response:
        return reply({"live": True})

    async def ready(self, _: Exchange) -> Response:
        ready = self._server_context.ready
        return reply({"ready": ready}, 200 if ready else 503)

    async def metadata(self, _: Exchange) -> Response:
        return reply(server_metadata())

    async def model_ready(self, exchange: Exchange) -> Response:
        ready = await self._repository.is_ready(exchange.segment, exchange.version)
        return reply({"name": exchange.segment, "ready": ready}, 200 if ready else 404)

    async def model_metadata(self, exchange: Exchange) -> Response:
        return reply(await self._repository.metadata(exchange.segment, exchange.version))

    async def index(self, exchange: Exchange) -> Response:
        only_ready = member(await _options(exchange), "ready", bool, False)
        return reply(await self._repository.index(only_ready))

    async def load(self, exchange: Exchange) -> Response:
        parameters = member(await _options(exchange), "parameters", dict, {})
        await self._repository.load(exchange.segment, parameters)
        return reply({"name": exchange.segment, "load": True})

    async def unload(self, exchange: Exchange) -> Response:
        await self._repository.unload(exchange.segment)
        return reply({"name": exchange.segment, "unload": True})


async def _options(exchange: Exchange) -> dict[str, Any]:
    body = await exchange.body(documents.reading_cost)
    return documents.read_object(body) if body else {}
