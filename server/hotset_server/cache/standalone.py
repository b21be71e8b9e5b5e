"""The cache for use on its own, as `hotset.Cache` and `hotset.memoize`."""

import functools
import inspect
import threading
import time
from collections.abc import Callable, Hashable, Mapping
from dataclasses import asdict
from typing import Any, ParamSpec, TypeVar, cast, overload

from hotset_core.errors import InvalidArgumentError
from hotset_core.sizes import parse_size
from hotset_server.cache import core
from hotset_server.cache.registry import DEFAULT_POLICY
from hotset_server.cache.value_size import measure

P = ParamSpec("P")
R = TypeVar("R")

_DEFAULT_BUDGET = "256MiB"
_BOOKKEEPING_BYTES = 1200
_ABSENT = object()


class Cache:
    """Keeps the values that save the most work for their bytes. Safe to share between threads.

    >>> cache = Cache("64MiB")
    >>> cache.put("answer", 42, cost=7.5)
    True
    >>> cache.get("answer")
    42
    """

    def __init__(
        self,
        budget: int | str = _DEFAULT_BUDGET,
        policy: str = DEFAULT_POLICY,
        *,
        options: Mapping[str, object] | None = None,
    ) -> None:
        limit = parse_size(budget) if isinstance(budget, str) else int(budget)
        # Values are boxed, so that None can be one.
        self._cache: core.Cache[Hashable, tuple[Any]] = core.Cache(limit, policy, options=options)
        self._lock = threading.RLock()
        # Entries pay for their bookkeeping, or millions of small ones would take several times the
        # budget. A small cache is exempt, as the few thousand that it can hold do no harm.
        self._entry_overhead = min(_BOOKKEEPING_BYTES, limit // 4096)

    def __len__(self) -> int:
        return len(self._cache)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._cache

    def get(self, key: Hashable, default: Any = None) -> Any:
        """The key's value, or `default`. These calls are the traffic that the cache learns from."""
        with self._lock:
            box = self._cache.get(key)
        return default if box is None else box[0]

    def put(self, key: Hashable, value: Any, cost: float = 1.0, *, size: int | None = None) -> bool:
        """Store a value, unless what it would displace is worth more. Returns whether it is kept.

        `cost` is the work to make it again, in any one unit. Seconds are best, as the policy spends
        less time on choosing when costs are tiny. The key's and the value's bytes are measured,
        unless `size` gives them.
        """
        if size is None:
            size = measure((key, value)) + self._entry_overhead
        with self._lock:
            return self._cache.put(key, (value,), cost, size=size)

    def discard(self, key: Hashable) -> None:
        with self._lock:
            self._cache.discard(key)

    def stats(self) -> dict[str, Any]:
        with self._lock:
            cache = self._cache
            sizes = {"entries": len(cache), "bytes": cache.used, "budget": cache.budget}
            return asdict(cache.stats()) | sizes

    def memoize(self, function: Callable[P, R]) -> Callable[P, R]:
        """Cache a function's results, each at the cost of the seconds it took."""
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise InvalidArgumentError(
                f"{function.__qualname__} is a generator, which can be read only once; "
                "memoize a function that returns a list"
            )

        def call(*args: P.args, **kwargs: P.kwargs) -> Any:
            key = _call_key(function, args, kwargs)
            if (result := self.get(key, _ABSENT)) is _ABSENT:
                started = time.perf_counter()
                result = function(*args, **kwargs)
                self.put(key, result, time.perf_counter() - started)
            return result

        async def await_call(*args: P.args, **kwargs: P.kwargs) -> Any:
            key = _call_key(function, args, kwargs)
            if (result := self.get(key, _ABSENT)) is _ABSENT:
                started = time.perf_counter()
                result = await cast("Any", function(*args, **kwargs))
                self.put(key, result, time.perf_counter() - started)
            return result

        wrapper = await_call if inspect.iscoroutinefunction(function) else call
        functools.update_wrapper(wrapper, function)
        vars(wrapper)["cache"] = self
        return cast("Callable[P, R]", wrapper)


@overload
def memoize(budget: Callable[P, R]) -> Callable[P, R]: ...
@overload
def memoize(budget: int | str | Cache = ...) -> Callable[[Callable[P, R]], Callable[P, R]]: ...
def memoize(budget: Any = _DEFAULT_BUDGET) -> Any:
    """`@memoize("64MiB")`, `@memoize(a_shared_cache)`, or a bare `@memoize` for 256 MiB."""
    if callable(budget):
        return Cache().memoize(budget)
    return (budget if isinstance(budget, Cache) else Cache(budget)).memoize


def _call_key(function: object, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Hashable:
    named = tuple((name, _stand_in(kwargs[name])) for name in sorted(kwargs))
    return function, tuple(map(_stand_in, args)), named


def _stand_in(argument: object) -> tuple[type, object]:
    """Tells 1 from 1.0 and True, and knows a list, array or frame by its contents."""
    try:
        hash(argument)
    except TypeError:
        import joblib

        return type(argument), joblib.hash(argument, "sha1")
    return type(argument), argument
