"""A generated store in each format. Never regenerate them."""

import math
import shutil

import pytest

from hotset_store.versioned import open_store
from hotset_store.versioned.catalog.snapshot import Snapshot, hash_key
from hotset_store.versioned.checking import Findings, check
from hotset_store.versioned.pruning import prune
from tests.models import model
from tests.store.versioned.inspection import GOLDEN, price

PRICES = {"*": 100, "vw/golf": 1, "vw/polo": 7, "vw/up": None}
# What LightGBM and the linear part themselves gave.
OCTAVIAS = [
    ({"mileage": 20000.0, "fuel": "diesel"}, 8616.892939628666),
    ({"mileage": 150000.0, "fuel": "petrol"}, 5007.634442256484),
    ({"mileage": None, "fuel": "steam"}, 9786.859749007312),
]


@pytest.fixture
def store(tmp_path):
    return open_store(shutil.copytree(GOLDEN / "store", tmp_path / "store"))


def test_it_is_whole_and_gives_the_same_prices(store):
    assert store.segment_by == ("make", "model")
    assert check(store) == Findings(whole=6)
    assert {key: price(store, key) for key in PRICES} == PRICES
    octavia = store.load(store.current("škoda/octavia"))
    for features, value in OCTAVIAS:
        expected = (value, value * math.exp(-0.1), value * math.exp(0.2))
        assert octavia.predict_row("škoda/octavia", features)[:3] == pytest.approx(expected)


def test_both_kinds_of_catalog_still_know_their_keys(store, monkeypatch):
    monkeypatch.setattr("time.monotonic", lambda: 0.0)
    keys = [*PRICES, "škoda/octavia", "vw/ka"]
    store.changes()
    assert [key for key in keys if store.lacks(key)] == ["vw/ka"]
    sandwiched = Snapshot.decode((GOLDEN / "sandwiched.snapshot").read_bytes())
    assert [key for key in keys if not sandwiched.holds(key, hash_key(key))] == ["vw/polo", "vw/ka"]


def test_it_can_still_be_changed(store):
    assert store.publish("vw/golf", model(3)).version == 3
    store.rollback("vw/up")
    assert prune(store, keep=1).versions == 2
    assert (price(store, "vw/golf"), price(store, "vw/up")) == (3, 5)


def test_a_store_in_format_2_has_every_release_that_it_had(tmp_path):
    store = open_store(shutil.copytree(GOLDEN / "store-2", tmp_path / "store"))
    assert check(store) == Findings(whole=7)
    found = {
        release.number: (
            store.releases.state(release.number),
            *(price(store, key, release.number) for key in PRICES),
        )
        for release in store.releases.newest(10)
    }
    assert found == {
        2: ("earlier", 100, 11, None, 15),
        3: ("held", 100, 1100, None, 15),
        4: ("staged", 101, 11, None, 15),
        5: ("live", 100, 11, 17, 15),
    }
    assert store.releases.get(3).held == (("price_level", "prices are 100 times the live ones"),)
    assert store.releases.summary(2).segments["vw/golf"].mae == 1.5
    assert store.largest_segments(5) == ["vw/golf", "vw/up"]
    store.releases.promote(4)
    assert [price(store, key) for key in PRICES] == [101, 11, 17, 15]
