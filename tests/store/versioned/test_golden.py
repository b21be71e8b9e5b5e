"""A generated store in format 1. Never regenerate it: a new format gets a fixture of its own."""

import math
import shutil
from pathlib import Path

import pytest

from hotset_store.versioned import open_store
from hotset_store.versioned.catalog.snapshot import Snapshot, hash_key
from hotset_store.versioned.checking import Findings, check
from hotset_store.versioned.pruning import prune
from tests.models import model
from tests.store.versioned.inspection import price

GOLDEN = Path(__file__).with_name("golden")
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
