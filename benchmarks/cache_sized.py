"""Misses against LRU's on real request orders, with models of unequal (assigned) size.

python -m benchmarks.cache_sized [--quick] [--held-out]
"""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import geometric_mean

import numpy as np

from benchmarks.cache_traces import (
    print_table,
    public_traces,
    read_folder,
    reference_rows,
    share_of_bytes,
    with_sizes,
)
from hotset_core.sizes import format_size
from hotset_offline.simulation.replay import Trace, lower_bound, replay

CLASSICS = ["damped-frequency", "cost-aware", "gdsf"]
POLICIES = [*CLASSICS, "adaptive"]
Row = tuple[list[object], list[float]]


def reference(quick: bool) -> Iterator[Row]:
    for trace, figures in reference_rows(public_traces()):
        if quick and len(trace) > 20_000:
            continue
        budget = figures["budget_bytes"]
        lru = replay(trace, "lru", budget).misses
        if lru != figures["lru"]:
            raise SystemExit(f"{trace.name}: lru missed {lru} times, not {figures['lru']}")
        ours = [replay(trace, policy, budget).misses for policy in POLICIES]
        counts = [figures["arc"], figures["gdsf"], *ours, lower_bound(trace, budget).misses]
        yield [trace.name, format_size(budget), lru], [count / lru for count in counts]


def held_out(quick: bool) -> Iterator[Row]:
    """Traffic that had no part in choosing the defaults."""
    folders = {
        "brightkite, 25 users": read_folder(public_traces() / "brightkite")[::4],
        "citibike, 2 other months": read_folder(public_traces() / "citibike")[5::6],
    }
    for name, traces in folders.items():
        sized = [
            with_sizes(trace, seed) for seed, trace in enumerate(traces[: 1 if quick else None])
        ]
        for share in 0.05, 0.2:
            for costs, spread in ("equal", 0), ("varied, noisy", 1):
                lru, *others = (load_time(sized, p, share, spread) for p in ["lru", *POLICIES])
                yield [name, f"{share:.0%}", costs], [time / lru for time in others]


def load_time(traces: list[Trace], policy: str, share: float, spread: float) -> float:
    """Each key has a log-normal cost, which each load measures with half that spread of error."""
    total = 0.0
    for seed, trace in enumerate(traces):
        random = np.random.default_rng([seed, 1])
        costs = random.lognormal(np.log(0.003), spread, len(trace.names))[trace.keys]
        measured = replace(trace, costs=costs * random.lognormal(0, spread / 2, len(trace)))
        total += costs[replay(measured, policy, share_of_bytes(trace, share)).missed].sum()
    return total


def print_ratios(header: Sequence[str], rows: list[Row]) -> None:
    columns = list(zip(*(ratios for _, ratios in rows), strict=True))
    means = ["**Geometric mean**", "", "", *map(geometric_mean, columns)]
    worst = ["**Worst row**", "", "", *map(max, columns)]
    print_table(header, [*([*labels, *ratios] for labels, ratios in rows), means, worst])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--held-out", action="store_true", help="load time on other traffic")
    args = parser.parse_args()
    policies = [f"`{policy}`" for policy in POLICIES]
    if args.held_out:
        print_ratios(["Trace", "Budget", "Costs", *policies], list(held_out(args.quick)))
    else:
        header = ["Trace", "Budget", "LRU misses", "ARC*", "GDSF*", *policies, "Lower bound"]
        print_ratios(header, list(reference(args.quick)))


if __name__ == "__main__":
    main()
