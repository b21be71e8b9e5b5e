"""Tells what the models of some segments ask of a caller, loading as few of them as it can."""

import asyncio
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress

from hotset_core.errors import HotsetError, OverloadedError, UnavailableError
from hotset_core.schema import Description, Feature
from hotset_server.engine.resident_models import ResidentModels
from hotset_server.engine.routes import Route, Router
from hotset_store.source import ModelVersion, ReleaseNotFoundError, Source, SupersededError


class Describer:
    """Reads a model's features from RAM, or else from its file's header, or else by loading it."""

    def __init__(self, source: Source, residents: ResidentModels, pool: Executor) -> None:
        self._source = source
        self._residents = residents
        self._pool = pool

    async def describe(self, segments: Sequence[str], router: Router) -> Description:
        """Segments whose rows are bound to fail add nothing; a passing fault fails the call."""
        models: dict[str | None, None] = {}
        for route in await router.route_all(segments):
            if isinstance(route, Route):
                models[route.model] = None
            elif isinstance(route, UnavailableError):
                raise route
        features: dict[Feature, None] = {}
        for key in filter(None, models):
            try:
                features |= dict.fromkeys((await self.features(router, key))[1])
            except HotsetError as error:
                if isinstance(error, OverloadedError | UnavailableError | ReleaseNotFoundError):
                    raise
        return Description(self._source.segment_by, tuple(features), router.release)

    async def features(self, router: Router, key: str) -> tuple[ModelVersion, tuple[Feature, ...]]:
        residents = self._residents
        loaded = residents.cache.peek(key)
        if loaded is None or loaded.release != router.release:
            if (model_version := await router.model_version(key)) is not None:
                loop = asyncio.get_running_loop()
                with suppress(SupersededError):
                    found = await loop.run_in_executor(
                        self._pool, self._source.features, model_version
                    )
                    if found is not None:
                        return model_version, _asked_of_callers(found)
            loaded = await residents.load(key, residents.keep_in_bulk, router)
            residents.release(loaded)
        return loaded.model_version, _asked_of_callers(loaded.model.features)


def _asked_of_callers(features: Sequence[Feature]) -> tuple[Feature, ...]:
    return tuple(feature for feature in features if feature.key_part is None)
