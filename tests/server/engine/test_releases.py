import asyncio

import numpy as np
import pytest

from hotset import DataLossError, NotFoundError
from hotset_core.batch import Batch, Texts
from hotset_server.engine.admin import Admin
from hotset_store.versioned.pruning import prune
from tests.models import file_of, flip_a_byte, model, store_of
from tests.store.versioned.inspection import stage

X = {"x": 0.0}


def batch_of(keys):
    return Batch(Texts.of(keys), {"x": np.zeros(len(keys))})


def test_a_batch_that_spans_a_switch_keeps_to_its_release(tmp_path, with_engine, slow_disk):
    keys = [f"s{n}" for n in range(30)]
    store = store_of(tmp_path, dict.fromkeys(keys, 1))

    async def body(engine):
        first = (await engine.predict("s29", X)).release
        async with slow_disk(*keys[:20]):
            batch = asyncio.create_task(engine.predict_batch(batch_of(keys)))
            while not engine.residents.loading:
                await asyncio.sleep(0.01)
            store.publish_many((key, model(2)) for key in keys)
            await engine.updater.catch_up()
            assert [(await engine.predict(key, X)).value for key in keys[20:]] == [2] * 10
        old, new = await batch, await engine.predict_batch(batch_of(keys))
        assert (old.release, set(old.value)) == (first, {1})
        assert (new.release, set(new.value)) == (first + 1, {2})
        assert Admin(engine).stats().leases == 0

    with_engine(body)


def test_no_batch_is_mixed_while_releases_go_out(tmp_path, with_engine):
    keys = [f"s{n}" for n in range(100)]
    store = store_of(tmp_path, dict.fromkeys(keys, 1), size=20_000)

    def publish():
        for price in (2, 3, 4):
            store.publish_many((key, model(price, 20_000)) for key in keys)

    async def body(engine):
        publishing, seen = asyncio.create_task(asyncio.to_thread(publish)), set()

        async def call_on():
            while (4, 4) not in seen:
                prices = await engine.predict_batch(batch_of(keys))
                seen.update((prices.release, value) for value in prices.value.tolist())
                await engine.updater.catch_up()

        await asyncio.gather(publishing, call_on(), call_on())
        assert all(release == price for release, price in seen)

    with_engine(body, cache_budget="1MiB")


def test_a_staged_release_is_served_beside_the_live_one(tmp_path, with_engine):
    store = store_of(tmp_path, {"vw": 1, "kia": 2})
    staged = stage(store, {"vw": 10, "vw/golf": 20})

    async def body(engine):
        for _ in range(3):
            tried = await engine.predict_batch(batch_of(["vw", "vw/golf", "kia"]), release=staged)
            live = await engine.predict_batch(batch_of(["vw", "vw/golf", "kia"]))
            assert (tried.release, tried.value.tolist()) == (staged, [10, 20, 2])
            assert (live.release, live.value.tolist()) == (1, [1, 1, 2])
        answer = await engine.predict("vw/golf", X, release=staged)
        assert (answer.value, answer.release, answer.fallback) == (20, staged, False)
        assert (await engine.describe(["vw"], release=staged)).release == staged
        admin = Admin(engine)
        assert (admin.stats().loads, admin.stats().release) == (4, 1)  # Both share one kia.
        admin.evict(["vw"])
        assert sorted(each.segment for each in admin.residents()) == ["kia", "vw/golf"]

    with_engine(body)


def test_an_unknown_or_pruned_release_fails_the_whole_call(tmp_path, with_engine):
    store = store_of(tmp_path, {"a": 1, "b": 1})

    async def body(engine):
        with pytest.raises(NotFoundError, match="release 7"):
            await engine.predict("a", X, release=7)
        await engine.describe(["a", "b"], release=1)
        for price in (2, 3, 4):
            store.publish_many((key, model(price)) for key in "ab")
        prune(store, keep=1)
        with pytest.raises(NotFoundError, match=r"release 1 .*pruned"):
            await engine.predict_batch(batch_of(["a", "b"]), release=1)
        assert (await engine.predict("a", X)).value == 4

    with_engine(body)


def test_a_switch_keeps_the_residents_and_what_the_policy_knows_of_them(tmp_path, with_engine):
    keys = [f"s{n}" for n in range(12)]
    store = store_of(tmp_path, dict.fromkeys(keys, 1), size=50_000)

    async def body(engine):
        admin = Admin(engine)
        for key in keys[:3] * 50:
            await engine.predict(key, X)
        store.publish_many((key, model(2, 50_000)) for key in keys[1:])
        await engine.updater.poll()
        for key in keys[3:]:  # Would flush a cache that had forgotten which are popular.
            await engine.predict(key, X)
        before = admin.stats()
        assert [(await engine.predict(key, X)).value for key in keys[:3]] == [1, 2, 2]
        assert admin.stats().loads == before.loads == 3 + 2 + 9

    with_engine(body, cache_budget="250KiB", policy="damped-frequency")


def test_a_damaged_model_holds_back_only_the_calls_that_need_it(tmp_path, with_engine):
    store = store_of(tmp_path, {"a": 1, "b": 1})

    async def body(engine):
        await engine.predict_batch(batch_of(["a", "b"]))
        store.publish_many((key, model(2)) for key in "ab")
        flip_a_byte(file_of(tmp_path, "a"))
        await engine.updater.poll()
        answers = [await engine.predict(key, X) for key in "abab"]
        assert [(each.value, each.release) for each in answers] == [(1, 1), (2, 2)] * 2
        both = await engine.predict_batch(batch_of(["a", "b"]))
        assert (both.value.tolist(), both.release) == ([1, 1], 1)
        with pytest.raises(DataLossError):
            await engine.predict("a", X, release=2)
        assert Admin(engine).stats().load_failures == 1

    with_engine(body)
