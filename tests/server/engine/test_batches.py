import numpy as np
import pytest

from hotset_core.batch import Batch, Texts
from hotset_core.sizes import KIB
from hotset_server.engine.admin import Admin
from tests.models import file_of, flip_a_byte, store_of

SEGMENTS = {f"s{n}": 1000 * n for n in range(60)}


def interleaved(rows):
    numbers = np.random.default_rng(0).integers(len(SEGMENTS), size=rows)
    x = np.arange(rows) / rows
    return Batch(Texts.of(f"S{n}" for n in numbers), {"x": x}), 1000 * numbers + x


@pytest.mark.parametrize("policy", ["lru", "damped-frequency", "predictive-marker", "adaptive"])
@pytest.mark.parametrize("budget", ["0", "200KiB", "100MiB"])
def test_each_row_gets_its_own_models_answer_for_one_load(tmp_path, with_engine, policy, budget):
    store_of(tmp_path, SEGMENTS, 40 * KIB)
    batch, expected = interleaved(20_000)

    async def body(engine):
        prices = await engine.predict_batch(batch)
        np.testing.assert_array_equal(prices.value, expected)
        stats = Admin(engine).stats()
        assert (stats.hits, stats.misses, stats.loads) == (0, len(SEGMENTS), len(SEGMENTS))
        assert (stats.rows, stats.leases) == (len(batch), 0)

    with_engine(body, policy=policy, cache_budget=budget)


def test_one_segments_many_rows_are_shared_among_threads_in_order(tmp_path, with_engine):
    store_of(tmp_path, {"a": 0}, 200 * KIB)
    x = np.arange(100_000.0)

    async def body(engine):
        return await engine.predict_batch(Batch(Texts.of(["a"] * len(x)), {"x": x}))

    prices = with_engine(body, threads=3)
    np.testing.assert_array_equal([prices.low, prices.value, prices.high], [x - 1, x, x + 1])


@pytest.mark.parametrize("policy", ["lru", "adaptive"])
def test_a_sweep_leaves_the_online_hot_set_in_place(tmp_path, with_engine, policy):
    store_of(tmp_path, SEGMENTS, 40 * KIB)

    async def body(engine):
        for key in ["s1", "s2", "s3"] * 3:
            await engine.predict(key, {"x": 0.0})
        for _ in range(5):
            await engine.predict_batch(interleaved(2000)[0])
        assert {"s1", "s2", "s3"} <= set(engine.residents.cache)
        assert Admin(engine).stats().evictions > 0

    with_engine(body, policy=policy, cache_budget="180KiB")


def test_every_kind_of_failure_stays_with_its_rows(tmp_path, with_engine):
    store_of(tmp_path, {"vw/golf": 100, "vw": 10, "broken": 0})
    flip_a_byte(file_of(tmp_path, "broken"))
    rows = [
        ("vw/golf", "1", "OK", 101),
        ("vw/golf", "many", "INVALID_ARGUMENT", None),
        ("vw/golf", None, "OK", 100),
        ("vw/up", "2", "OK", 12),
        ("bmw", "1", "NOT_FOUND", None),
        (None, "1", "NOT_FOUND", None),
        ("broken", "1", "DATA_LOSS", None),
        ("x" * 2000, "1", "RESOURCE_EXHAUSTED", None),
        ("vw", "3", "OK", 13),
    ]
    segments, x, statuses, values = zip(*rows, strict=True)
    batch = Batch(Texts.of(segments), {"x": Texts.of(x)})

    async def body(engine):
        return await engine.predict_batch(batch), await engine.predict_batch(batch, fallback=False)

    prices, strict = with_engine(body)
    outcomes = [prices.outcomes[code] for code in prices.codes]
    assert tuple(outcome.status for outcome in outcomes) == statuses
    np.testing.assert_array_equal(prices.value, np.array(values, float))
    assert [row for row, outcome in enumerate(outcomes) if outcome.fallback] == [3]
    assert [strict.outcomes[strict.codes[row]].status for row in (3, 8)] == ["NOT_FOUND", "OK"]


def test_an_empty_batch_has_no_prices(tmp_path, with_engine):
    store_of(tmp_path, {"a": 0})
    prices = with_engine(lambda engine: engine.predict_batch(Batch(Texts.of([]), {})))
    assert (len(prices.value), prices.outcomes) == (0, [])
