import numpy as np
import polars as pl
import pytest

from hotset_offline.training import holdout
from hotset_offline.training.selection import losing_segments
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
    assert store.current("0/0").size < store.current("*").size


def test_segments_fall_back_when_copies_would_be_too_large(tmp_path, monkeypatch):
    monkeypatch.setattr(holdout, "_MAX_BYTES_OF_COPIES", 1000)
    report = run(tmp_path, table(0), categorical=["car"], **BY_PLACE)
    assert (report.models, len(report.global_fallbacks), report.global_copies) == (1, 10, [])
    assert report.per_segment.mae == report.single_global.mae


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
