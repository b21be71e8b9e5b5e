"""The traffic that the cache benchmarks replay: public traces, and generated patterns."""

import csv
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hotset_offline.simulation.replay import Trace


def public_traces() -> Path:
    if "HOTSET_DATA" not in os.environ:
        raise SystemExit("set HOTSET_DATA to the folder of public ads and traces")
    return Path(os.environ["HOTSET_DATA"]) / "traces"


def trace_of(name: str, keys: ArrayLike, sizes: ArrayLike = 1) -> Trace:
    """Numbered keys, at a cost of 1 each."""
    distinct, numbers = np.unique(keys, return_inverse=True)
    names, count = [str(key) for key in distinct], len(numbers)
    times = np.arange(count, dtype=float)
    return Trace(name, numbers, names, np.broadcast_to(sizes, count), np.ones(count), times)


def read_trace(path: Path) -> Trace:
    """A file of `time,key[,size]`."""
    _, keys, *sizes = np.loadtxt(path, np.int64, delimiter=",", skiprows=1, unpack=True)
    return trace_of(path.name.partition(".")[0], keys, *sizes)


def read_folder(folder: Path) -> list[Trace]:
    return [read_trace(path) for path in sorted(folder.glob("*.csv.gz"))]


def reference_rows(traces: Path) -> Iterator[tuple[Trace, dict[str, int]]]:
    """Each sized trace at each budget, with other implementations' misses on it."""
    for row in csv.DictReader((traces / "sized_reference.csv").read_text().splitlines()):
        trace = read_trace(traces / "sized" / f"{row.pop('trace')}.csv.gz")
        yield trace, {column: int(figure) for column, figure in row.items()}


def with_sizes(trace: Trace, seed: int) -> Trace:
    """Assigns log-normal sizes with a median of 500 KiB."""
    sizes = np.random.default_rng(seed).lognormal(np.log(500 * 1024), 1, len(trace.names))
    return replace(trace, sizes=sizes.astype(np.int64)[trace.keys])


def share_of_bytes(trace: Trace, share: float) -> int:
    """A budget, as a share of what all the keys take."""
    _, firsts = np.unique(trace.keys, return_index=True)
    return int(share * trace.sizes[firsts].sum())


def zipf(random: np.random.Generator, keys: int, count: int, skew: float = 1) -> NDArray[np.int64]:
    odds = np.arange(1, keys + 1, dtype=float) ** -skew
    return random.choice(keys, count, p=odds / odds.sum())


def hard_patterns(slots: int, count: int, seed: int = 0) -> Iterator[Trace]:
    """Generated traffic that trips one policy or another, scaled to a cache of `slots`."""
    random, step = np.random.default_rng(seed), np.arange(count)
    popular = zipf(random, 10 * slots, count)
    fitting = random.integers(slots * 9 // 10, size=count)
    new_keys = -1 - step
    era = step * 5 // count
    yield trace_of("loop, a tenth too long", step % (slots * 11 // 10))
    yield trace_of("loop, three times too long", step % (3 * slots))
    yield trace_of("loops that fit, one after another", step % (slots * 9 // 10) + era * slots)
    yield trace_of(
        "popular keys, then a scan, in turn", np.where(step // (3 * slots) % 3, popular, new_keys)
    )
    yield trace_of("popular keys amid a scan", np.where(step % 2, popular, new_keys))
    yield trace_of("scan that reads each key twice", step // 2 - step % 2 * (slots // 4))
    yield trace_of("popularity moves to new keys", popular + era * 10 * slots)
    yield trace_of("popularity is reversed", np.where(era % 2, 10 * slots - 1 - popular, popular))
    yield trace_of("working set that fits is replaced", fitting + era * slots)
    yield trace_of("working set drifts", fitting // 2 + step // 20)
    yield trace_of(
        "steady, then shifting",
        np.where(era < 3, popular, fitting + (10 + step // (10 * slots)) * slots),
    )


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("\n|", " | ".join(header), "|\n|" + "---|" * len(header))
    for row in rows:
        print("|", " | ".join(map(_cell, row)), "|", flush=True)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3f}"
    return f"{value:,}" if isinstance(value, int) else str(value)
