import asyncio
import doctest
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest

from hotset_core.errors import InvalidArgumentError
from hotset_server.cache import standalone
from hotset_server.cache.standalone import Cache, memoize
from hotset_server.cache.value_size import measure

MB = 10**6


class Holder:
    def __init__(self, held):
        self.held = held


def test_the_docstring_is_true():
    assert doctest.testmod(standalone) == (0, 3)


def test_none_is_a_value_and_keys_with_equal_hashes_stay_apart():
    cache = Cache(MB)
    cache.put(-1, None), cache.put(-2, "other")
    cache.discard(-2)
    assert (cache.get(-1, "default"), cache.get(-2, "default")) == (None, "default")
    assert cache.stats().items() >= {"hits": 1, "misses": 1, "entries": 1, "budget": MB}.items()


def test_sizes_are_measured_and_what_leaves_is_let_go():
    cache, references = Cache("2.5MB", "lru"), []
    for key in range(4):
        references.append(weakref.ref(array := np.zeros(MB, np.uint8)))
        cache.put(key, array)
    assert [reference() is not None for reference in references] == [False, False, True, True]


@pytest.mark.parametrize("budget", ["lots", "50%", -1])
def test_a_bad_budget_is_refused(budget):
    with pytest.raises(InvalidArgumentError):
        Cache(budget)


@pytest.mark.parametrize(
    "make",
    [
        lambda: {"x" * MB: 1},
        lambda: [bytes(MB)] * 5,
        lambda: np.zeros(MB, np.uint8)[:10],
        lambda: np.array([bytes(MB), None], object),
        lambda: Holder((np.zeros(MB // 8), lambda: "cannot be pickled")),
        lambda: pl.DataFrame({"price": np.random.default_rng(0).random(MB // 8)}),
    ],
)
def test_measure_finds_the_memory_that_a_value_holds(make):
    assert 0.95 * MB < measure(make()) < 1.1 * MB


def test_memoize_tells_calls_apart_by_value_and_type():
    calls = []

    @memoize
    def note(*args, **kwargs):
        calls.append(args)

    for _ in range(2):
        note(1), note(1.0), note([1]), note(np.arange(3)), note(np.arange(1, 4)), note(a=1, b=2)
    note(b=2, a=1)
    assert len(calls) == note.cache.stats()["misses"] == 6
    assert note.__name__ == "note"


def test_memoize_keeps_what_was_slow_to_make(monkeypatch):
    now, calls = [0.0], []
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    @memoize("2.5MB")
    def make(name):
        calls.append(name)
        now[0] += 10 if name == "slow" else 0.001
        return bytes(MB)

    for name in ["slow", "a", "b", "a", "b", "a", "b"] * 10:
        make(name)
    assert calls.count("slow") <= 2


def test_functions_that_share_a_cache_keep_their_own_results():
    cache = Cache()
    double, square = memoize(cache)(lambda n: 2 * n), cache.memoize(lambda n: n * n)
    assert (double(5), square(5), len(cache)) == (10, 25, 2)


def test_a_failure_is_not_remembered():
    answers = iter([0, 2])
    invert = memoize(lambda: 1 / next(answers))
    with pytest.raises(ZeroDivisionError):
        invert()
    assert invert() == invert() == 0.5


def test_a_coroutine_is_awaited_and_a_generator_refused():
    @memoize()
    async def fresh():
        return object()

    assert asyncio.run(fresh()) is asyncio.run(fresh())
    with pytest.raises(InvalidArgumentError, match="generator"):
        memoize(lambda: (yield))


def test_threads_may_share_it():
    square = memoize(10_000)(lambda n: n * n)
    numbers = np.random.default_rng(0).integers(100, size=(4, 500))
    with ThreadPoolExecutor(4) as threads:
        results = list(threads.map(lambda row: [square(n) for n in row.tolist()], numbers))
    stats = square.cache.stats()
    assert results == (numbers**2).tolist()
    assert stats["hits"] + stats["misses"] == numbers.size
    assert stats["evictions"] > 0
    assert stats["bytes"] <= 10_000
