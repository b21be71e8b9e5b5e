import gc
import weakref

import numpy as np
import polars as pl
import pytest

from hotset_offline.training import holdout, selection
from hotset_offline.training.selection import losing_segments
from hotset_store import modelfile
from hotset_store.versioned import open_store
from tests.offline.training.runs import price, run

BY_PLACE = {"segment_by": ["region", "city"], "unconstrained": True}


def table(seed):
    """A price depends on which of many cars it is, and hardly on where it is sold."""
    random, worth = np.random.default_rng(seed), np.random.default_rng(9).lognormal(9, 0.7, 200)
    car, city, age = (random.integers(0, count, 1500) for count in (200, 8, 10))
    price = worth[car] * np.exp(0.03 * city - 0.1 * age) * random.lognormal(0, 0.03, len(car))
    columns = {"region": city // 4, "city": city, "car": [f"car{n}x" for n in car], "age": age}
    return pl.DataFrame(columns | {"price": price})


def test_a_segment_that_loses_prices_exactly_as_the_global_model(tmp_path):
    report = run(tmp_path, table(0), categorical=["car"], **BY_PLACE)
    assert report.per_segment.mae <= 1.02 * report.single_global.mae
    assert len(report.global_copies) == 10
    store = open_store(tmp_path / "store")
    whole = store.load(store.current("*"))
    for row in price(tmp_path, table(1).head(100)).iter_rows(named=True):
        key = f"{row['region']}/{row['city']}"
        assert row["prediction_model"] == f"{key}@1"
        assert row["prediction"] == pytest.approx(whole.predict_row(key, row)[0], rel=1e-5)


def test_copies_of_the_global_model_share_its_memory_and_outlive_it(tmp_path):
    report = run(tmp_path, table(0), categorical=["car"], **BY_PLACE)
    store, row = open_store(tmp_path / "store"), {"car": "car7x", "age": 3}
    versions = [store.current(key) for key in ("*", *report.global_copies)]
    whole, *copies = map(store.load, versions)
    assert {model.shared for model in copies} == {whole.shared}
    alone = versions[0].footprint.resident
    assert whole.nbytes + whole.shared.nbytes == alone > 10 * sum(m.nbytes for m in copies)

    expected, shared = whole.predict_row("0/1", row), weakref.ref(whole.shared)
    del whole
    assert copies[0].predict_row("0/1", row) == expected
    copies.clear()
    gc.collect()
    assert shared() is None


def test_segments_fall_back_when_copies_would_be_too_large(tmp_path, monkeypatch):
    monkeypatch.setattr(holdout, "_MAX_BYTES_OF_COPIES", 1000)
    report = run(tmp_path, table(0), categorical=["car"], **BY_PLACE)
    assert (report.models, len(report.global_fallbacks), report.global_copies) == (1, 10, [])
    assert report.per_segment.mae == report.single_global.mae


def test_a_large_global_model_loses_its_last_trees_unless_it_answers_much(tmp_path, monkeypatch):
    def trees(folder, **options):
        (tmp_path / folder).mkdir()
        run(tmp_path / folder, table(0), categorical=["car"], unconstrained=True, **options)
        store = open_store(tmp_path / folder / "store")
        return store.read(store.current("*"), modelfile.inspect)["trees"]

    monkeypatch.setattr(holdout, "losing_segments", lambda *_: set())
    whole = trees("small", segment_by=["region"])
    monkeypatch.setattr(selection, "_LARGE_MODEL_BYTES", 0)
    answering = trees("answering", segment_by=["region"], min_rows=2000)
    assert 0 < trees("large", segment_by=["region"]) < answering <= whole


def losers(ratios, rows=2000):
    random = np.random.default_rng(0)
    single = random.exponential(1, rows * len(ratios))
    own = single * np.repeat(list(ratios.values()), rows) * random.normal(1, 0.1, len(single))
    places = dict(zip(ratios, np.arange(len(own)).reshape(-1, rows), strict=True))
    tested = np.arange(len(own)) % 2 == 0
    return losing_segments(places, dict.fromkeys(ratios, 5 * rows), own, single, tested)


def test_only_as_many_segments_go_as_must():
    assert losers({"a": 0.97, "b": 1.03}) == set()
    assert losers({"a": 1.0, "b": 1.08, "c": 1.01}) == {"b"}
    assert losers({"a": 0.5, "b": 1.3}) == {"b"}
    assert losers({"a": 1.05, "b": 1.05}) == {"a", "b"}
