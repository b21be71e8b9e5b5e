import asyncio
import time

import pytest

from hotset_core.errors import DataLossError, NotFoundError, ResourceExhaustedError
from hotset_core.sizes import KIB
from hotset_server.engine.admin import Admin
from hotset_server.engine.loop_share import INLINE_SECONDS
from hotset_store.versioned import Store
from tests.models import file_of, flip_a_byte, model, store_of

X = {"x": 0.0}


async def until(check):
    while not check():
        await asyncio.sleep(0.005)


def test_a_hundred_callers_cause_one_load(tmp_path, with_engine, slow_disk):
    store_of(tmp_path, {"a": 1})

    async def body(engine):
        async with slow_disk("a"):
            calls = [asyncio.create_task(engine.predict("a", {"x": x})) for x in range(100)]
            await until(lambda: Admin(engine).stats().misses == 100)
        assert [answer.value for answer in await asyncio.gather(*calls)] == list(range(1, 101))
        stats = Admin(engine).stats()
        assert (stats.loads, stats.leases, stats.loading) == (1, 0, 0)

    with_engine(body)


def test_hits_and_other_loads_do_not_wait_for_a_slow_load(tmp_path, with_engine, slow_disk):
    store_of(tmp_path, {"hot": 1, "slow": 2, "cold": 3})

    async def body(engine):
        await engine.predict("hot", X)
        async with slow_disk("slow"):
            slow = asyncio.create_task(engine.predict("slow", X))
            await until(lambda: engine.residents.loading)
            assert (await engine.predict("hot", X)).value == 1
            assert (await engine.predict("cold", X)).value == 3
            assert not slow.done()
        assert (await slow).value == 2

    with_engine(body)


def test_a_hit_passes_a_queue_of_misses_that_load_on_the_loop(tmp_path, with_engine, monkeypatch):
    cold = [f"cold {n}" for n in range(20)]
    store_of(tmp_path, dict.fromkeys(["hot", *cold], 1))

    def load_at_once(store, model_version):
        time.sleep(INLINE_SECONDS)
        return store.load(model_version)

    monkeypatch.setattr(Store, "load_at_once", load_at_once)

    async def body(engine):
        await engine.predict("hot", X)
        await engine.residents.router.route_all(cold)
        misses = [asyncio.create_task(engine.predict(key, X)) for key in cold]
        await asyncio.create_task(engine.predict("hot", X))
        assert sum(miss.done() for miss in misses) <= 2
        assert [answer.value for answer in await asyncio.gather(*misses)] == [1] * len(cold)

    with_engine(body)


def test_one_slow_read_does_not_make_a_small_model_seem_dear(tmp_path, with_engine, monkeypatch):
    store_of(tmp_path, {"warm": 1, "cold": 1})
    load = Store.load

    def load_at_once(store, model_version):
        return load(store, model_version) if model_version.key == "warm" else None

    def load_slowly(store, model_version, explain=False):
        time.sleep(0.05)
        return load(store, model_version)

    monkeypatch.setattr(Store, "load_at_once", load_at_once)
    monkeypatch.setattr(Store, "load", load_slowly)

    async def body(engine):
        for key in ("warm", "cold"):
            await engine.predict(key, X)
        warm, cold = map(engine.residents.cache.peek, ("warm", "cold"))
        assert cold.cost == pytest.approx(warm.cost, rel=0.01)
        assert engine.residents.loader.seconds >= 0.05

    with_engine(body)


def test_the_caller_who_began_a_load_may_leave(tmp_path, with_engine, slow_disk):
    store_of(tmp_path, {"a": 1})

    async def body(engine):
        async with slow_disk("a"):
            first, second = (asyncio.create_task(engine.predict("a", X)) for _ in range(2))
            await until(lambda: Admin(engine).stats().misses == 2)
            first.cancel()
        assert (await second).value == 1
        assert Admin(engine).stats().leases == 0

    with_engine(body)


def test_a_model_larger_than_the_cache_is_served_and_evicts_nothing(tmp_path, with_engine):
    store_of(tmp_path, {"small": 1}).publish("large", model(2, 500 * KIB))

    async def body(engine):
        answers = [await engine.predict(key, X) for key in ("small", "large", "large")]
        assert [answer.value for answer in answers] == [1, 2, 2]
        stats = Admin(engine).stats()
        assert (stats.resident_models, stats.evictions, stats.declined) == (1, 0, 2)

    with_engine(body, cache_budget="100KiB", policy="lru")


def test_a_damaged_model_fails_alone_and_recovers_once_repaired(tmp_path, with_engine):
    store_of(tmp_path, {"vw/golf": 1, "vw/polo": 2, "vw": 3})
    file = file_of(tmp_path, "vw/golf")
    whole = file.read_bytes()
    flip_a_byte(file)

    async def body(engine):
        with pytest.raises(DataLossError, match="vw/golf"):
            await engine.predict("vw/golf", X)
        assert (await engine.predict("vw/polo", X)).value == 2
        assert [error.segment for error in Admin(engine).stats().load_errors] == ["vw/golf"]
        file.write_bytes(whole)
        assert (await engine.predict("vw/golf", X)).value == 1

    with_engine(body)


def test_pinned_models_outlast_any_traffic(tmp_path, with_engine):
    store_of(tmp_path, {f"s{n}": n for n in range(20)}, 40 * KIB)

    async def body(engine):
        admin = Admin(engine)
        await admin.pin(["S1"])
        for n in [*range(2, 20)] * 3:
            await engine.predict(f"s{n}", X)
        assert {m.segment for m in admin.residents() if m.pinned} == {"s0", "s1"}
        await admin.pin(["s2", "s3"])
        with pytest.raises(ResourceExhaustedError, match='cannot pin "s4"'):
            await admin.pin(["s4"])
        with pytest.raises(NotFoundError, match="nowhere"):
            await admin.pin(["nowhere"])
        assert engine.residents.cache.pins == {"s0", "s1", "s2", "s3"}

    with_engine(body, cache_budget="150KiB", policy="lru", pinned=("s0",))


def test_the_hot_set_is_back_before_any_request_after_a_restart(tmp_path, with_engine):
    store_of(tmp_path, {f"s{n}": n for n in range(10)}, 40 * KIB)
    settings = {"cache_budget": "110KiB", "save_state": True, "state_file": str(tmp_path / "state")}

    async def residents(engine):
        return {resident.segment for resident in Admin(engine).residents()}

    async def traffic(engine):
        for n in [*range(10), *[3, 5, 7] * 50]:
            await engine.predict(f"s{n}", X)
        return await residents(engine)

    assert with_engine(traffic, **settings) == {"s3", "s5", "s7"}
    assert with_engine(residents, **settings) == {"s3", "s5", "s7"}
    # A run with no traffic, here too small to warm up, does not overwrite what was learned.
    assert with_engine(residents, **settings | {"cache_budget": "1KiB"}) == set()
    assert with_engine(residents, **settings) == {"s3", "s5", "s7"}
    flip_a_byte(tmp_path / "state")
    assert with_engine(residents, **settings) == set()
