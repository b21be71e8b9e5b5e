import asyncio
import tracemalloc

import numpy as np
import pytest

from hotset_core.sizes import MIB
from hotset_server.cache import Cache
from hotset_server.forecast.live import MAX_PREFETCHES, LiveForecast
from hotset_server.memory.ledger import Ledger
from tests.server.forecast.rhythm import echo, shift_keys

GAP = np.nan


class Rig:
    """A live forecaster on a clock of minute-long buckets that the test moves."""

    def __init__(self, forecaster=None, bucket=0, **settings):
        self.bucket = bucket
        self.live = LiveForecast(forecaster or echo(), lambda: 60.0 * self.bucket, **settings)

    def spend(self, keys, buckets=1):
        for key in keys:
            self.live.observe(key, 1, 1.0)
        self.bucket += buckets
        self.live.adopt(self.live.roll()())

    def work_shifts(self, count):
        for _ in range(count):
            self.spend(shift_keys(self.bucket))
        return self.live

    def assert_window(self, key, expected):
        history = self.live.outlook.history
        np.testing.assert_array_equal(history.counts[history.rows[key]][-len(expected) :], expected)


def cache_for(live, slots):
    return Cache(slots, "lru", on_evict=lambda key, _: live.dropped(key))


def ledger_for(cache):
    """Of a process that takes 60 MiB besides its cache, which leaves 22 MiB to claim."""
    return Ledger(cache, 97 * MIB, 97 * MIB, lambda: 60 * MIB + cache.used)


def run_one_bucket(rig, keys, cache, ledger):
    async def main():
        epoch = rig.live.epoch
        task = asyncio.create_task(rig.live.run(cache, ledger))
        while rig.live.epoch == epoch and not task.done():
            await asyncio.sleep(0.01)
        assert task.cancel()

    for key in keys:
        rig.live.observe(key, 1, 1.0)
    rig.bucket += 1
    asyncio.run(main())


def prefetch(live, cache):
    for key, size, cost, worth in live.candidates(cache):
        live.offer(cache, key, True, cost, size=size, worth=worth)


def test_nothing_rolls_before_the_bucket_ends():
    rig = Rig()
    rig.bucket = 0.75
    assert (rig.live.roll(), rig.live.due_in) == (None, 15)


@pytest.mark.parametrize(("empty_is_gap", "quiet"), [(True, GAP), (False, 0)])
def test_unwatched_time_is_a_gap_and_quiet_time_is_as_in_training(empty_is_gap, quiet):
    rig = Rig(echo(empty_is_gap=empty_is_gap))
    rig.spend("aab")
    rig.spend("")
    rig.spend("b", buckets=3)
    rig.spend("ac")
    rig.assert_window("a", [GAP, GAP, 2, quiet, 0, GAP, GAP, 1])
    rig.assert_window("c", [GAP, GAP, 0, quiet, 0, GAP, GAP, 1])


def test_a_key_is_forgotten_when_its_window_empties():
    rig = Rig()
    rig.spend("a")
    for _ in range(7):
        rig.spend("b")
    assert set(rig.live.outlook.history.rows) == {"a", "b"}
    rig.spend("b")
    assert set(rig.live.outlook.history.rows) == {"b"}


def test_counting_goes_on_when_the_clock_is_set_back():
    rig = Rig(bucket=1000)
    rig.spend("a", buckets=-500)
    rig.spend("a")
    rig.spend("aaa")
    rig.assert_window("a", [GAP, 2, 3])
    assert rig.live.stats().forecast_failures == 0


def test_a_flood_of_new_keys_neither_grows_memory_nor_hides_the_busy_ones():
    forecaster = echo(history=48)
    tracemalloc.start()
    rig = Rig(forecaster, max_keys=2000)
    rig.spend(["busy"] * 3)
    for wave in range(3):
        tracemalloc.reset_peak()
        for number in range(5000):
            rig.live.observe(f"{wave}/{number:0>200}", 1000 + number, number / 7)
        bound = rig.live.nbytes
        rig.spend(["busy"] * 3)
        assert tracemalloc.get_traced_memory()[1] < bound < 10 * 2**20
    tracemalloc.stop()
    assert rig.live.stats().forecast_keys == 2000
    rig.assert_window("busy", [3, 3, 3, 3])


def test_a_forecast_evicts_models_to_make_room_for_itself_while_it_runs(monkeypatch):
    forecaster, cache, free = echo(history=48), Cache(0, "lru"), []
    rig, ledger = Rig(forecaster), ledger_for(cache)
    budget = cache.budget
    for number in range(30):
        cache.put(number, True, size=MIB)
    assert cache.used > budget - MIB

    def scores(counts):
        free.append((22 * MIB - cache.used, rig.live.nbytes))
        return np.zeros(len(counts))

    monkeypatch.setattr(forecaster, "scores", scores)
    run_one_bucket(rig, map(str, range(8000)), cache, ledger)
    ((room, needed),) = free
    assert room >= needed > 10 * MIB
    assert (rig.live.stats().forecasts, cache.budget) == (1, budget)


def test_a_forecast_that_the_limit_cannot_spare_fails_and_leaves_a_gap():
    rig, cache = Rig(echo(history=48)), Cache(0, "lru")
    ledger = ledger_for(cache)
    run_one_bucket(rig, "aa", cache, ledger)
    run_one_bucket(rig, map(str, range(20_000)), cache, ledger)
    run_one_bucket(rig, "a", cache, ledger)
    stats = rig.live.stats()
    assert (stats.forecasts, stats.forecast_failures) == (2, 1)
    assert "the forecast needs" in stats.forecast_error
    rig.assert_window("a", [2, GAP, 1])


def test_the_next_shift_is_prefetched_and_scored():
    live = Rig().work_shifts(8)
    cache = cache_for(live, 10)
    prefetch(live, cache)
    assert {resident.key for resident in cache.residents()} == set(shift_keys(8))
    for key in 2 * shift_keys(8)[:2]:
        cache.get(key)
        live.observe(key, 1, 1.0)
    cache.resize(4)
    stats = live.stats()
    assert (stats.prefetches, stats.prefetches_used, stats.prefetches_wasted) == (5, 2, 1)


def test_a_prefetch_displaces_only_what_is_worth_less():
    live = Rig().work_shifts(8)
    cache = cache_for(live, 2)
    cache.put("stale", True, size=1)
    cache.put("busy", True, size=1)
    for _ in range(100):
        cache.get("busy")
    prefetch(live, cache)
    assert "busy" in cache
    assert "stale" not in cache
    assert live.stats().prefetches == 1


def test_planning_is_brief_however_many_keys_are_likely(monkeypatch):
    rig, cache, asked = Rig(), Cache(0, "lru"), []
    rig.spend(map(str, range(5000)))
    assert len(list(rig.live.candidates(Cache(10**6, "lru")))) == MAX_PREFETCHES
    monkeypatch.setattr(cache, "would_keep", lambda *candidate: asked.append(candidate))
    assert list(rig.live.candidates(cache)) == []
    assert 0 < len(asked) < 100


def test_prefetching_stops_when_its_bucket_is_over():
    rig = Rig()
    candidates = rig.work_shifts(8).candidates(Cache(10, "lru"))
    next(candidates)
    rig.bucket += 1
    assert list(candidates) == []


@pytest.mark.parametrize("answer", [lambda counts: 1 / 0, lambda counts: counts[:, 0] * np.nan])
def test_a_failing_model_is_counted_and_loses_no_history(answer, monkeypatch, caplog):
    forecaster = echo()
    rig = Rig(forecaster)
    rig.work_shifts(6)
    with monkeypatch.context() as patch:
        patch.setattr(forecaster, "scores", answer)
        live = rig.work_shifts(2)
    assert list(live.candidates(Cache(10, "lru"))) == []
    assert (live.stats().forecasts, live.stats().forecast_failures) == (6, 2)
    assert [live.stats().forecast_error in line for line in caplog.messages] == [True]
    rig.work_shifts(1)
    assert [candidate.key for candidate in live.candidates(Cache(10, "lru"))] == shift_keys(9)


def test_the_task_outlives_a_failing_prefetch():
    rig = Rig()
    live, cache = rig.work_shifts(7), Cache(10, "lru")

    async def load(candidate):
        if candidate.key == shift_keys(8)[0]:
            raise OSError("the store is gone")
        live.offer(cache, candidate.key, True, 1.0, size=1, worth=candidate.worth)

    async def main():
        rig.bucket += 1
        task = asyncio.create_task(live.run(cache, ledger_for(Cache(0, "lru")), load))
        while len(cache) < 4 and not task.done():
            await asyncio.sleep(0.01)
        assert task.cancel()

    asyncio.run(main())
    assert live.stats().forecast_failures == 1
    assert "the store is gone" in live.stats().forecast_error


@pytest.mark.parametrize(("back_at", "expected"), [(1, [GAP, 1, 3]), (3, [1, 2, GAP, 1])])
def test_counts_survive_a_restart(tmp_path, back_at, expected):
    before = Rig()
    before.spend("a")
    before.live.observe("a", 1, 1.0)
    before.live.observe("a", 1, 1.0)
    (tmp_path / "counts").write_bytes(before.live.snapshot())
    after = Rig(bucket=back_at)
    after.live.restore(str(tmp_path / "counts"))
    after.spend("a")
    after.assert_window("a", expected)


@pytest.mark.parametrize(
    ("data", "warning"),
    [
        (None, ""),
        (b"junk", "damaged"),
        (Rig(echo(history=12)).work_shifts(2).snapshot(), "another bucket or history"),
    ],
    ids=["absent", "damaged", "of another forecaster"],
)
def test_unusable_saved_counts_are_ignored(tmp_path, caplog, data, warning):
    if data:
        (tmp_path / "counts").write_bytes(data)
    rig = Rig()
    rig.live.restore(str(tmp_path / "counts"))
    assert rig.live.stats().forecast_keys == 0
    assert warning in caplog.text
    assert bool(warning) == bool(caplog.text)
