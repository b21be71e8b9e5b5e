"""From a segment as the caller wrote it to the model that answers for it."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from typing import Generic, NamedTuple, TypeVar

from hotset_core.derive import narrow_key
from hotset_core.errors import HotsetError, NotFoundError, quoted
from hotset_core.keys import lineage, normalise_key
from hotset_core.sizes import MIB
from hotset_server.tasks import together
from hotset_store.source import Catalogued, ModelVersion, ReleaseNotFoundError, Source

_V = TypeVar("_V")
_Current = Callable[[str], ModelVersion | None]

_MEMO_BYTES = 4 * MIB
_ROUTE_BYTES = 200
_ROUTES_IN_A_TURN = 32
_LOOKUP_LANES = 3


class Route(NamedTuple):
    """A normalised segment key, and the key of the model that answers for it."""

    key: str
    model: str | None
    """The key itself, a parent's or the global one; None if there is no model at all."""

    def target(self, fallback: bool) -> str:
        if self.model is None:
            raise NotFoundError(f"no model for segment {quoted(self.key)}, nor one to fall back to")
        if not fallback and self.model != self.key:
            raise NotFoundError(f"no model for segment {quoted(self.key)}, and fallback is off")
        return self.model


class _Memo(dict[str, _V], Generic[_V]):
    """Forgets everything when full, so that reading it costs no more than any dict."""

    _bytes = 0

    def remember(self, text: str, value: _V, size: int) -> None:
        if self._bytes > _MEMO_BYTES or not self:
            self.clear()
            self._bytes = 0
        self[text] = value
        self._bytes += size + 8 * len(text)


class Router:
    """Finds segments' models in one release, and remembers what it found.

    `resident` gives the version of a key that is in RAM and known to belong to a release.
    """

    def __init__(
        self,
        source: Source,
        release: int | None,
        pool: Executor,
        resident: Callable[[str, int | None], ModelVersion | None],
    ) -> None:
        self.release = release
        self._source = source
        self._catalog = source if isinstance(source, Catalogued) else None
        self._pool = pool
        self._resident = resident
        self._routes: _Memo[Route] = _Memo()
        self._model_versions: _Memo[ModelVersion | None] = _Memo()
        self._epoch = 0
        self.known = self._routes.get

    def successor(self, release: int | None, changed: Iterable[str] | None) -> "Router":
        """The router of a release that differs in these keys. It takes over what is known."""
        router = Router(self._source, release, self._pool, self._resident)
        router._model_versions, self._model_versions = self._model_versions, _Memo()
        router.forget(changed)
        self.forget(())
        return router

    def known_version(self, key: str) -> ModelVersion | None:
        """None if there is no such model, or if only the store can tell."""
        return self._model_versions.get(key)

    async def route(self, text: str) -> Route:
        found = self._route_at_hand(text, self._version_at_once)
        found = found or (await self._look_up([text]))[text]
        if isinstance(found, HotsetError):
            raise found
        return found

    async def route_all(self, texts: Sequence[str]) -> list[Route | HotsetError]:
        routes: list[Route | HotsetError | None] = [self.known(text) for text in texts]
        unknown = [at for at, route in enumerate(routes) if route is None]
        for done, at in enumerate(unknown, start=1):
            routes[at] = self._route_at_hand(texts[at], self._version_at_hand)
            if done % _ROUTES_IN_A_TURN == 0:
                await asyncio.sleep(0)
        remote = [texts[at] for at in unknown if routes[at] is None]
        found = await self._look_up_many(remote) if remote else {}
        return [route or found[text] for text, route in zip(texts, routes, strict=True)]

    async def model_version(self, key: str) -> ModelVersion | None:
        """The version of exactly this key in the release."""
        with suppress(KeyError):
            return self._version_at_once(key)
        epoch = self._epoch
        loop = asyncio.get_running_loop()
        model_version = await loop.run_in_executor(
            self._pool, self._source.current, key, self.release
        )
        if epoch == self._epoch:
            self._remember(key, model_version)
        return model_version

    def forget(self, keys: Iterable[str] | None) -> None:
        """These segments have changed; None means that any may have."""
        self._epoch += 1
        self._routes.clear()
        for key in list(self._model_versions) if keys is None else keys:
            self._model_versions.pop(key, None)

    def _version_at_hand(self, key: str) -> ModelVersion | None:
        """Raises KeyError if only the store can tell."""
        known = self._model_versions
        if key not in known and self._catalog and self._catalog.lacks(key, self.release):
            return None
        return known[key]

    def _version_at_once(self, key: str) -> ModelVersion | None:
        """The same, but it also reads what the page cache holds, which is quicker than a thread."""
        try:
            return self._version_at_hand(key)
        except KeyError:
            if not (found := self._catalog and self._catalog.current_at_once(key, self.release)):
                raise
        self._remember(key, found)
        return found

    def _route_at_hand(self, text: str, current: _Current) -> Route | HotsetError | None:
        """None if only the store can tell."""
        try:
            route = self._resolve(text, current)
        except KeyError:
            return None
        except HotsetError as error:
            return error.with_traceback(None)
        self._routes.remember(text, route, _ROUTE_BYTES)
        return route

    async def _look_up_many(self, texts: Sequence[str]) -> dict[str, Route | HotsetError]:
        """Side by side, as a bucket is slow, and in short turns, so that other callers get one."""
        found: dict[str, Route | HotsetError] = {}
        starts = range(0, len(texts), _ROUTES_IN_A_TURN)
        queue = iter(starts)

        async def work() -> None:
            for start in queue:
                found.update(await self._look_up(texts[start : start + _ROUTES_IN_A_TURN]))

        await together([work() for _ in starts[:_LOOKUP_LANES]])
        return found

    async def _look_up(self, texts: Sequence[str]) -> dict[str, Route | HotsetError]:
        model_versions: dict[str, ModelVersion | None] = {}

        def current(key: str) -> ModelVersion | None:
            try:
                return self._version_at_hand(key)
            except KeyError:
                if key not in model_versions:
                    model_versions[key] = self._source.current(key, self.release)
                return model_versions[key]

        def resolve(text: str) -> Route | HotsetError:
            try:
                return self._resolve(text, current)
            except ReleaseNotFoundError:
                raise
            except HotsetError as error:
                return error.with_traceback(None)

        epoch = self._epoch
        routes = await asyncio.get_running_loop().run_in_executor(
            self._pool, lambda: {text: resolve(text) for text in texts}
        )
        # What was read while a change came in may be older than that change.
        if epoch == self._epoch:
            for key, model_version in model_versions.items():
                self._remember(key, model_version)
            for text, route in routes.items():
                if isinstance(route, Route):
                    self._routes.remember(text, route, _ROUTE_BYTES)
        return routes

    def _resolve(self, text: str, current: _Current) -> Route:
        key = normalise_key(text)
        # `train` stores keys without full-width characters, but a team's own keys may have them.
        spellings = [key] if key.isascii() else dict.fromkeys([key, narrow_key(key)])
        for names in zip(*map(lineage, spellings), strict=False):
            for spelling, name in zip(spellings, names, strict=True):
                # A resident needs no word from the store, so it is served while that is down.
                if self._resident(name, self.release) or current(name):
                    return Route(spelling, name)
        return Route(key, None)

    def _remember(self, key: str, model_version: ModelVersion | None) -> None:
        self._model_versions.remember(key, model_version, 100 if model_version is None else 600)
