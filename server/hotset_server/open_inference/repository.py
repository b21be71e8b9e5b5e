"""Metadata and the model repository, as dictionaries that are both JSON and message fields."""

import asyncio
from collections.abc import Collection
from itertools import islice
from typing import Any

from hotset_core.errors import InvalidArgumentError, NotFoundError, ResourceExhaustedError, quoted
from hotset_server.engine import Engine
from hotset_server.engine.admin import Admin
from hotset_server.memory.ledger import Claim
from hotset_server.open_inference.handler import no_such_version
from hotset_server.open_inference.results import OUTPUTS
from hotset_server.open_inference.tensors import TEXT
from hotset_store.source import ModelVersion

MAX_INDEXED = 20_000
_ENTRY_BYTES = 600

Fields = dict[str, Any]


def version() -> str:
    from importlib import metadata  # A megabyte that most servers never need.

    return metadata.version("hotset")


def server_metadata() -> Fields:
    extensions = ["binary_tensor_data", "model_repository"]
    return {"name": "hotset", "version": version(), "extensions": extensions}


class Repository:
    """Answers the protocol's metadata, index, load and unload calls."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._admin = Admin(engine)
        self._listing = asyncio.Lock()

    async def is_ready(self, segment: str, version: str) -> bool:
        """Whether some model answers for the segment. It loads none."""
        try:
            model_version = await self._look_up(segment, fallback=not version)
        except NotFoundError:
            return False
        return version in ("", str(model_version.version))

    async def metadata(self, segment: str, version: str) -> Fields:
        if version and version != (current := str((await self._look_up(segment)).version)):
            raise no_such_version(segment, version, current)
        model_version, features = await self._engine.features(segment)
        return {
            "name": model_version.key,
            "versions": [str(model_version.version)],
            "platform": f"hotset_{model_version.kind}",
            "inputs": [_column(f.name, "FP64" if f.kind == "number" else TEXT) for f in features],
            "outputs": [_column(name, "FP64") for name in OUTPUTS],
        }

    async def index(self, only_ready: bool) -> list[Fields]:
        """Every model by name. As in Triton, READY marks those that are in memory."""
        versions = {model.segment: model.version for model in self._admin.residents()}
        keys = set(versions)
        if not only_ready:
            async with self._listing:
                keys.update(await asyncio.to_thread(self._stored_keys))
        if len(keys) > MAX_INDEXED:
            raise ResourceExhaustedError(
                f"the index would list more than the limit of {MAX_INDEXED:,} models; "
                "use `hotset models list`, or ListModels for those in memory"
            )
        # The reply is built and serialised before anything else can take this room.
        ledger = self._engine.residents.ledger
        room = Claim(sum(_ENTRY_BYTES + 4 * len(key) for key in keys), "the index")
        await ledger.reserve(room)
        ledger.release(room)
        return [_entry(key, versions.get(key)) for key in sorted(keys)]

    async def load(self, segment: str, parameters: Collection[str]) -> None:
        if parameters:
            raise InvalidArgumentError(
                "load takes no configuration or files; publish the model to the store instead"
            )
        # Callers publish and then load, sooner than the next poll would notice.
        await self._engine.updater.apply([(await self._engine.residents.router.route(segment)).key])
        await self._admin.warm([segment])

    async def unload(self, segment: str) -> None:
        await self._look_up(segment)
        self._admin.evict([segment])

    async def _look_up(self, segment: str, *, fallback: bool = False) -> ModelVersion:
        key = (await self._engine.residents.router.route(segment)).target(fallback)
        if (loaded := self._engine.residents.cache.peek(key)) is not None:
            return loaded.model_version
        if (model_version := await self._engine.residents.router.model_version(key)) is None:
            raise NotFoundError(f"no model for segment {quoted(key)}")
        return model_version

    def _stored_keys(self) -> list[str]:
        return list(islice(self._engine.source.keys(), MAX_INDEXED + 1))


def _column(name: str, datatype: str) -> Fields:
    return {"name": name, "datatype": datatype, "shape": [-1]}


def _entry(key: str, version: int | None) -> Fields:
    if version is None:
        return {"name": key, "state": "UNAVAILABLE", "reason": "not in memory; loads on demand"}
    return {"name": key, "version": str(version), "state": "READY", "reason": ""}
