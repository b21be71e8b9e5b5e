"""The cache's history (exact rows and a sketch) against plain Count-Min, at equal bytes.

python -m benchmarks.sketch [--quick]

The error is the frequency-weighted mean of |true - estimate| over all keys, at the trace's end.
"""

import argparse
import csv
import gzip
from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.cache_traces import print_table, public_traces, read_trace, trace_of, zipf
from hotset_core.sizes import format_size
from hotset_offline.simulation.replay import Trace
from hotset_server.cache.context import Floats
from hotset_server.cache.history import History
from hotset_server.cache.rates import HALF_LIVES

DEPTH = 3
COUNTER_BYTES = 4
JUDGED = 65536


def traces() -> Iterator[Trace]:
    with gzip.open(
        public_traces().parent / "ads/carscom_2025.csv.gz", "rt", encoding="utf-8"
    ) as file:
        trims = [f"{ad['make']}/{ad['model']}/{ad['trim']}" for ad in csv.DictReader(file)]
    yield trace_of("cars.com trims", trims)
    yield read_trace(public_traces() / "sized" / "web.csv.gz")
    yield trace_of("generated Zipf", zipf(np.random.default_rng(0), 10**6, 200_000))


def weights(trace: Trace) -> Floats:
    """What each request still adds to its key's damped count at the end."""
    return 0.5 ** (np.arange(len(trace))[::-1] / JUDGED)


def learned(trace: Trace, half_lives: Sequence[float], rows: int) -> tuple[Floats, int]:
    history = History(half_lives, spare=rows, width=rows)
    for now, number in enumerate(trace.keys.tolist(), start=1):
        history.record(trace.names[number], now)
    judged = half_lives.index(JUDGED)
    estimates = [history.counts(name, len(trace))[judged] for name in trace.names]
    return np.array(estimates), history.overhead_bytes


def count_min(trace: Trace, width: int, *, conservative: bool) -> Floats:
    places = np.random.default_rng(0).integers(width, size=(len(trace.names), DEPTH))
    cells_of = (places + width * np.arange(DEPTH)).tolist()
    counters = [0.0] * (DEPTH * width)
    for number, weight in zip(trace.keys.tolist(), weights(trace).tolist(), strict=True):
        least = min(counters[cell] for cell in cells_of[number])
        for cell in cells_of[number]:
            counters[cell] = max(
                counters[cell], (least if conservative else counters[cell]) + weight
            )
    estimates: Floats = np.array(counters)[cells_of].min(axis=1)
    return estimates


def compare(trace: Trace, half_lives: Sequence[float], rows: int) -> list[object]:
    truth = np.bincount(trace.keys, weights(trace))
    ours, size = learned(trace, half_lives, rows)
    width = size // (DEPTH * COUNTER_BYTES * len(half_lives))
    twins = [count_min(trace, width, conservative=careful) for careful in (False, True)]
    errors = [float(np.average(abs(truth - guess), weights=truth)) for guess in (*twins, ours)]
    return [trace.name, len(trace.names), len(half_lives), format_size(size), *errors]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    sizes = [256] if parser.parse_args().quick else [256, 8192]
    print_table(
        ["Keys", "Distinct", "Counts a key", "Bytes", "Count-Min", "Conservative", "Learned"],
        (
            compare(trace, half_lives, rows)
            for trace in traces()
            for half_lives in (HALF_LIVES, [JUDGED])
            for rows in sizes
        ),
    )


if __name__ == "__main__":
    main()
