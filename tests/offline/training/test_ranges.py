import numpy as np
import pytest

from hotset_store.convert.ranges import widen
from hotset_store.versioned import open_store
from tests.offline.training.ads import ads
from tests.offline.training.runs import run


@pytest.fixture(scope="module")
def flagged(tmp_path_factory):
    folder, frame = tmp_path_factory.mktemp("ranges"), ads({"a/one": 150, "a/two": 150})
    year = np.random.default_rng(0).integers(2012, 2021, len(frame))
    mileage = frame["mileage"].to_numpy() // np.where(frame["model"] == "two", 10, 1)
    year[[0, 200]], mileage[1] = (9999, 1000), -1
    run(folder, frame.with_columns(year=year, mileage=mileage), unconstrained=True)
    store = open_store(folder / "store")

    def flagged(key, **change):
        features = {"year": 2016, "mileage": 5000, "colour": "Red"} | change
        return store.load(store.current(key)).predict_row(key, features)[3].out_of_range

    return flagged


@pytest.mark.parametrize("key", ["*", "a/one", "a/two"])
def test_absurd_values_are_flagged_though_training_had_some(flagged, key):
    for name, value in [("year", 3017), ("year", 17), ("mileage", -5), ("mileage", 1e30)]:
        assert flagged(key, **{name: value}) == (name,)
    assert flagged(key, year=2021, mileage=0) == ()


def test_a_range_is_the_segments_own(flagged):
    assert flagged("a/one", mileage=110_000) == ()
    assert flagged("a/two", mileage=110_000) == ("mileage",)


def test_margins():
    assert widen(2020, 2020) == (2019, 2021)
    assert widen(10, 110) == (0, 135)
    assert widen(-10, 30) == (-20, 40)
    assert widen(1.5, 1.5, at_least=0.5) == (1, 2)
