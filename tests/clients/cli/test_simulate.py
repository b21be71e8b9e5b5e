import json

import numpy as np
import pytest

from hotset_offline.simulation.replay import replay
from hotset_offline.simulation.traces import read_traffic
from hotset_store.versioned import open_store
from tests.models import model
from tests.server.forecast import rhythm
from tests.servers import Server


def test_it_reports_each_trace_and_policy(hotset, tmp_path):
    (tmp_path / "loop.csv").write_text("key\n" + "a\nb\nc\n" * 4)
    (tmp_path / "one.csv").write_text("key,size\na,900\na,900\n")
    command = ("simulate", ".", "--policy", "lru,belady", "--slots", 2)
    results = json.loads(hotset(*command, "--json", cwd=tmp_path).stdout)
    assert [(r["trace"], r["policy"], r["requests"], r["misses"]) for r in results] == [
        ("./loop.csv", "lru", 12, 12),
        ("./loop.csv", "belady", 12, 7),
        ("./one.csv", "lru", 2, 1),
        ("./one.csv", "belady", 2, 1),
    ]
    total = hotset(*command, cwd=tmp_path).stdout.splitlines()[-1]
    assert total.split()[:5] == ["total", "belady", "42.86%", "14", "8"]


def test_budgets_and_options_reach_the_policy(hotset, tmp_path):
    (tmp_path / "t.csv").write_text("cheap,100,0.5\ndear,300,2\n" * 5)
    flags = ("--budget", "100%", "--policy", "cost-aware", "--option", "min_cost=1", "--json")
    flags += ("--columns", "key,size,cost")
    (result,) = json.loads(hotset("simulate", tmp_path / "t.csv", *flags).stdout)
    assert (result["budget"], result["misses"], result["load_time"]) == (400, 6, 4.5)


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        ("", 2, "either --budget or --slots"),
        ("--slots 2 --policy lur", 2, 'did you mean "lru"'),
        ("--slots 2 --prefetch", 2, "needs --forecaster"),
        ("--budget 1MiB", 1, "no size column"),
    ],
)
def test_mistakes_are_named(hotset, tmp_path, flags, code, message):
    (tmp_path / "t.csv").write_text("key\na\n")
    assert message in hotset("simulate", tmp_path / "t.csv", *flags.split(), expect=code).stderr


def test_prefetching_trades_misses_for_loads(hotset, tmp_path):
    trace, forecaster = tmp_path / "t.csv", tmp_path / "forecaster"
    trace.write_text("time,key\n" + "".join(f"{t},{key}\n" for t, key in rhythm.shifts(range(40))))
    forecaster.write_bytes(rhythm.echo().dumps())
    flags = ("--slots", 10, "--policy", "lru:forecast", "--forecaster", forecaster, "--prefetch")
    (result,) = json.loads(hotset("simulate", trace, *flags, "--json").stdout)
    assert result["misses"] < result["prefetches_used"]
    assert result["loads"] == result["misses"] + result["prefetches"]


@pytest.mark.parametrize("policy", ["lru", "adaptive"])
def test_a_live_server_and_the_simulator_miss_on_the_same_requests(tmp_path, policy):
    # Each model has a feature of its own, since a replay does not follow shared encoders about.
    store, row = open_store(tmp_path / "store", create=True), {f"x{n}": 0 for n in range(12)}
    for n, feature in enumerate(row):
        store.publish(f"make{n}", model(n, 20_000 * (n % 4 + 1), feature))
    segments = [f"Make{n % 12}/any" for n in np.random.default_rng(0).zipf(1.3, 250)]
    path, budget, misses = tmp_path / "trace.csv", 250_000, [0]
    with Server(tmp_path / "store", "--trace", path, cache_budget=budget, policy=policy) as server:
        for segment in segments:
            server.client.predict(segment, row)
            misses.append(server.client.stats()["misses"])
        assert server.stop() == 0

    outcome = replay(read_traffic([str(path)]).trace, policy, budget)
    assert outcome.evictions > 0
    assert outcome.missed.tolist() == np.diff(misses).astype(bool).tolist()
