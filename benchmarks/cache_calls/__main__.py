"""The time of a call under each policy, with real models in the order of real traces.

python -m benchmarks.cache_calls engine|packed|joblib|forests|s3 [--calls N] [--traces NAME ...]
"""

import argparse
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import geometric_mean

from benchmarks.cache_calls import workloads
from benchmarks.cache_calls.contenders import Cost, EngineProcess, race, server
from benchmarks.cache_traces import print_table

POLICIES = ("lru", "gdsf", "adaptive")
SHARES = {"a tenth": 1 / 10, "a third": 1 / 3, "all": 1}
FORESTS = {"joblib": "joblib", "forests": "packed"}
"""The kind of model that each of these works serves."""
Row = tuple[str, str, list[Cost]]


def at_the_engine(
    store: Path, traces: Sequence[str], calls: int, baseline: Path | None
) -> Iterator[Row]:
    with ExitStack() as stack:
        processes = [(policy, EngineProcess()) for policy in POLICIES]
        if baseline:
            processes += [(policy, EngineProcess(baseline)) for policy in ("lru", "adaptive")]
        for _, process in processes:
            stack.enter_context(closing(process))
        orders = workloads.real_orders(store, traces, calls)
        for traffic in (*orders, workloads.shuffled_ads(store, calls)):
            budgets = workloads.budgets(store, traffic, list(SHARES.values()))
            for share, budget in zip(SHARES, budgets, strict=True):
                with ExitStack() as engines:
                    contenders = [
                        engines.enter_context(process.engine(store, policy, budget))
                        for policy, process in processes
                    ]
                    yield traffic.name, share, race(contenders, traffic.calls, turn=500)


def on_servers(kind: str, store: Path, traces: Sequence[str], calls: int) -> Iterator[Row]:
    shares = SHARES if kind == "packed" else {"a fifth": 1 / 5}
    with ExitStack() as stack:
        location, variables = str(store), {}
        if kind == "s3":
            from benchmarks.cache_calls.slow_bucket import LOCATION, slow_bucket

            location, variables = LOCATION, stack.enter_context(slow_bucket(store))
            variables["HOTSET_DISK_CACHE"] = stack.enter_context(tempfile.TemporaryDirectory())
        for traffic in workloads.real_orders(store, traces, calls, forests=kind in FORESTS):
            budgets = workloads.budgets(store, traffic, list(shares.values()))
            for share, budget in zip(shares, budgets, strict=True):
                with ExitStack() as servers:
                    contenders = [
                        servers.enter_context(server(location, policy, budget, variables))
                        for policy in POLICIES
                    ]
                    costs = race(contenders, traffic.calls, turn=250, together=kind == "s3")
                    yield traffic.name, share, costs


def print_rows(rows: Iterable[Row], names: Sequence[str], measure: str) -> None:
    """LRU's time and the others' over it, then each share's geometric mean."""
    table: list[list[object]] = []
    ratios: dict[str, list[list[float]]] = {}
    for name, share, costs in rows:
        print(f"{name}, {share}: {costs}", file=sys.stderr)  # in case the run is cut short
        lru, *others = (getattr(cost, measure) for cost in costs)
        ratios.setdefault(share, []).append([lru, *(other / lru for other in others)])
        misses = " / ".join(f"{cost.misses:.0%}" for cost in costs)
        table.append([name, share, misses, f"{lru * 1e6:,.1f} µs", *ratios[share][-1][1:]])
    for share, figures in ratios.items():
        lru, *means = map(geometric_mean, zip(*figures, strict=True))
        table.append(["**Geometric mean**", share, "", f"{lru * 1e6:,.1f} µs", *means])
    print_table(["Order", "Cache", "Misses", *names], table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", choices=["engine", "packed", *FORESTS, "s3"])
    parser.add_argument("--calls", type=int, default=16_000, help="from the start of each trace")
    parser.add_argument("--store", type=Path, help="a store trained on the cars.com ads")
    parser.add_argument("--baseline", type=Path, help="a built checkout to race at the engine")
    parser.add_argument("--traces", nargs="+", choices=workloads.TRACES, default=workloads.TRACES)
    args = parser.parse_args()
    if args.work in FORESTS:
        store = workloads.forest_store(
            FORESTS[args.work], workloads.most_keys(args.traces, args.calls)
        )
    else:
        store = args.store or workloads.trained_store()
    names = [f"`{policy}`" for policy in POLICIES]
    if args.work == "engine":
        rows = at_the_engine(store, args.traces, args.calls, args.baseline)
        names += ["baseline `lru`", "baseline `adaptive`"] if args.baseline else []
    else:
        rows = on_servers(args.work, store, args.traces, args.calls)
    measure = "cpu_seconds" if args.work in ("engine", "packed") else "seconds"
    print("CPU time" if measure == "cpu_seconds" else "Mean latency", "of a call, and over LRU's:")
    print_rows(rows, names, measure)


if __name__ == "__main__":
    main()
