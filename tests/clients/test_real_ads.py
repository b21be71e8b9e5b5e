"""The main job from end to end, on public ads."""

import json

import polars as pl
import pytest

from hotset_core.sizes import MIB
from hotset_store.versioned import open_store
from tests.servers import Server


@pytest.mark.timeout(900)
def test_uk_ads_are_priced_well_under_a_memory_limit(uk_store, data, hotset, tmp_path):
    store = open_store(uk_store)
    sizes = [store.current(key).footprint.resident for key in list(store.keys())]
    assert sum(sizes) > 5 * MIB
    assert max(sizes) < 2 * MIB

    ads, output = data / "ads" / "uk_test.csv.gz", tmp_path / "out.csv"
    with Server(uk_store, "--memory-limit", "160MiB", "--cache-budget", "4MiB") as server:
        hotset("score", ads, "--server", server.address, "--output", output)
        stats = json.loads(hotset("stats", "--server", server.address, "--json").stdout)
        assert stats["evictions"] > 0
        assert stats["resident_bytes"] <= 4 * MIB
        assert stats["kernel"] != "numpy"
        assert server.memory("VmHWM") < 160 * MIB
        assert server.has_loaded("numpy")
        assert not server.has_loaded("sklearn")
        assert not server.has_loaded("lightgbm")

    priced = pl.read_csv(output)
    price = priced["price"]
    assert priced["prediction"].count() == 19_543
    assert (priced["prediction"] - price).abs().mean() <= 1050
    inside = price.is_between(priced["prediction_low"], priced["prediction_high"])
    assert 0.77 <= inside.mean() <= 0.83
    assert set(priced.filter(make="vw", model="Golf")["prediction_model"]) == {"vw/golf@1"}
