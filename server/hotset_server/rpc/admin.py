"""The `hotset.v1.Admin` service. No call takes a path or a pickle."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict

from hotset_protos.limits import MAX_LISTED
from hotset_protos.v1 import hotset_pb2 as pb
from hotset_server.engine.admin import Admin, ResidentModel
from hotset_server.rpc.methods import Method, Unary, service
from hotset_server.security.authorizer import Access
from hotset_server.transport.limits import check_limit


class AdminService:
    """Handlers that report on the cache and change it."""

    def __init__(self, admin: Admin) -> None:
        self._admin = admin

    def methods(self) -> dict[str, Method]:
        return service(
            "hotset.v1.Admin",
            GetStats=Unary(pb.GetStatsRequest, self.get_stats, urgent=True),
            ListModels=Unary(pb.ListModelsRequest, self.list_models, urgent=True),
            Warm=Unary(pb.SegmentsRequest, self.warm, Access.ADMIN, urgent=True),
            Pin=Unary(pb.PinRequest, self.pin, Access.ADMIN, urgent=True),
            Evict=Unary(pb.SegmentsRequest, self.evict, Access.ADMIN, urgent=True),
            Configure=Unary(pb.ConfigureRequest, self.configure, Access.ADMIN, urgent=True),
        )

    async def get_stats(self, *_: object) -> pb.Stats:
        stats = self._admin.stats()
        fields = asdict(stats)
        fields["load_errors"] = [error._asdict() for error in stats.load_errors]
        fields["warnings"] = [count._asdict() for count in stats.warnings]
        return pb.Stats(**fields)

    async def list_models(self, request: pb.ListModelsRequest, _: object) -> pb.ModelList:
        limit = min(request.limit or MAX_LISTED, MAX_LISTED)
        return _listing(self._admin.residents()[request.offset :][:limit])

    async def warm(self, request: pb.SegmentsRequest, _: object) -> pb.ModelList:
        await self._admin.warm(_segments(request))
        return _listing(self._admin.residents(request.segments))

    async def pin(self, request: pb.PinRequest, _: object) -> pb.ModelList:
        if request.unpin:
            self._admin.unpin(_segments(request))
        else:
            await self._admin.pin(_segments(request))
        return _listing(self._admin.residents(request.segments))

    async def evict(self, request: pb.SegmentsRequest, _: object) -> pb.ModelList:
        self._admin.evict(_segments(request))
        return _listing(self._admin.residents(request.segments))

    async def configure(self, request: pb.ConfigureRequest, _: object) -> pb.Stats:
        await self._admin.configure({field.name: value for field, value in request.ListFields()})
        return await self.get_stats()


def _segments(request: pb.SegmentsRequest | pb.PinRequest) -> Sequence[str]:
    check_limit(len(request.segments), MAX_LISTED, "segments")
    return request.segments


def _listing(models: Iterable[ResidentModel]) -> pb.ModelList:
    return pb.ModelList(models=[model._asdict() for model in models])
