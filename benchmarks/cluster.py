"""What sharding buys and costs, with real servers behind the real Envoy.

python -m benchmarks.cluster [--quick]
"""

import argparse
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from threading import Event

import polars as pl

from benchmarks.cache_traces import print_table, public_traces, read_trace
from hotset import Client, HotsetError
from hotset_core.sizes import format_size
from hotset_offline.simulation.replay import Trace
from hotset_store.versioned import open_store
from tests.models import model, store_of
from tests.server.cluster.clusters import Cluster, homes, round_robin
from tests.servers import Server, eventually

TRACES = ("ebay_ads", "alibaba_adapters", "azure_functions")
CACHE_SHARE = 0.2
# The traces' assigned sizes have a median of 500 KiB. Smaller models keep the loads quick.
SIZE_DIVISOR = 8
PRICES = {f"make/{number}": 1000 * number for number in range(300)}
CALLERS = 8


def hit_rates(trace: Trace, requests: int, folder: Path) -> list[object]:
    keys = [trace.names[key] for key in trace.keys[:requests]]
    sizes = dict(zip(keys, trace.sizes.tolist(), strict=False))
    store = folder / trace.name
    models = ((key, model(1, size // SIZE_DIVISOR)) for key, size in sizes.items())
    model_versions = open_store(store, create=True).publish_many(models)
    budget = int(
        CACHE_SHARE * sum(model_version.footprint.resident for model_version in model_versions)
    )

    def hit_rate(server: Server, way_in: str) -> str:
        with Client(way_in) as client:
            for key in keys:
                client.predict(key, {"x": 0})
        return f"{server.client.stats()['hits'] / len(keys):.1%}"

    def alone() -> str:
        with Server(store, cache_budget=budget) as server:
            return hit_rate(server, server.address)

    def sharded() -> str:
        with Cluster(store, 4, cache_budget=budget) as cluster:
            return hit_rate(cluster, cluster.address)

    def in_turn() -> str:
        with Cluster(store, 4, cache_budget=budget) as cluster, round_robin(cluster) as address:
            return hit_rate(cluster, address)

    with ThreadPoolExecutor() as pool:
        rates = list(pool.map(lambda run: run(), (alone, sharded, in_turn)))
    return [trace.name, len(keys), len(sizes), format_size(budget), *rates]


def kill_under_load(cluster: Cluster, rows: int, folder: Path) -> list[object]:
    """Kills a replica once `hotset score` is under way, beside callers that never retry."""
    ads, out = folder / "ads.parquet", folder / "out.parquet"
    table = pl.DataFrame({"x": range(rows)}).with_columns(number=pl.col("x") % len(PRICES))
    table.select("x", key=pl.format("make/{}", "number")).write_parquet(ads)
    command = [sys.executable, "-m", "hotset", "score", str(ads), "--output", str(out)]
    command += ["--server", cluster.address, "--segment-column", "key"]
    enough = Event()

    def call(client: Client) -> Counter[bool]:
        right: Counter[bool] = Counter()
        while not enough.wait(0.005):
            key = random.choice(list(PRICES))
            try:
                right[client.predict(key, {"x": 1}).value == PRICES[key] + 1] += 1
            except HotsetError:
                right[False] += 1
        return right

    start = cluster.client.stats()["rows"]
    with Client(cluster.address, retries=0) as client, ThreadPoolExecutor(CALLERS) as pool:
        callers = [pool.submit(call, client) for _ in range(CALLERS)]
        try:
            with subprocess.Popen(command, stdout=subprocess.DEVNULL) as score:
                eventually(lambda: cluster.client.stats()["rows"] - start > rows // 10, 120)
                priced = cluster.client.stats()["rows"] - start
                cluster.child("replica-1").kill()
            if score.returncode or priced >= rows:
                raise SystemExit("the score failed, or ended before the replica was killed")
            cluster.wait_for("replica-1 is down")
            cluster.wait_until_whole()
        finally:
            enough.set()
        calls = sum((caller.result() for caller in callers), Counter[bool]())
    right = (pl.read_parquet(out)["prediction"] == table["x"] + 1000 * table["number"]).sum()
    return [calls.total(), calls[False], rows, rows - int(right)]


def growth(four: Cluster, five: Cluster, segments: int) -> list[object]:
    keys = [f"segment/{number}" for number in range(segments)]
    before, after = homes(four.address, keys), homes(five.address, keys)
    moved = [key for key in keys if before[key] != after[key]]
    among_old = sum(after[key] != "replica-4" for key in moved)
    shares = sorted(count / segments for count in Counter(before.values()).values())
    spread = f"{shares[0]:.1%} to {shares[-1]:.1%}"
    return [segments, spread, f"{len(moved) / segments:.1%}", among_old]


def proxy_costs(server: Server, cluster: Cluster, repeats: int) -> list[Sequence[object]]:
    rows = [(key, {"x": 1}) for key in PRICES]

    def first_batch(client: Client) -> None:
        with Client(server.address if client is server.client else cluster.address) as new:
            new.predict_batch(rows)

    jobs: dict[str, Callable[[Client], object]] = {
        "300 single calls": lambda client: [client.predict(*row) for row in rows],
        "a stream of 300 segments": lambda client: list(client.predict_stream(rows)),
        "a batch of 300 segments, new client": first_batch,
        "a batch of 300 segments, after that": lambda client: client.predict_batch(rows),
    }

    def seconds(job: Callable[[Client], object], client: Client) -> float:
        start = time.perf_counter()
        job(client)
        return time.perf_counter() - start

    table: list[Sequence[object]] = []
    for name, job in jobs.items():
        pairs = [[seconds(job, s.client) for s in (server, cluster)] for _ in range(repeats)]
        direct, proxied = map(median, zip(*pairs, strict=True))
        ratio = f"{proxied / direct:.1f}"
        table.append([name, f"{direct * 1e3:.0f} ms", f"{proxied * 1e3:.0f} ms", ratio])
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    files = [public_traces() / "sized" / f"{name}.csv.gz" for name in TRACES[: 1 if quick else 3]]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        print_table(
            ["trace", "requests", "models", "cache", "one server", "4 sharded", "4 round robin"],
            (hit_rates(read_trace(file), 1000 if quick else 10_000, folder) for file in files),
        )
        store = folder / "store"
        store_of(store, PRICES)
        with Cluster(store, 4) as four:
            with Server(store) as server:
                costs = proxy_costs(server, four, 3 if quick else 7)
            print_table(["job", "one server", "4 replicas", "ratio"], costs)
            outcome = kill_under_load(four, 500_000 if quick else 2_000_000, folder)
            print_table(["calls", "failed", "rows scored", "lost or wrong"], [outcome])
            with Cluster(store, 5) as five:
                moves = growth(four, five, 500 if quick else 5000)
            header = ["segments", "share of each of 4", "moved by a fifth", "moved among the 4"]
            print_table(header, [moves])


if __name__ == "__main__":
    main()
