"""One model's load time and RAM, packed against `joblib.load`, with the file in the page cache.

python -m benchmarks.loading [--quick]

A packed load includes its checksums and validation. RAM is the growth of a fresh process's
resident size over many copies, after the allocator has returned what it can (Linux).
"""

import argparse
import ctypes
import gc
import multiprocessing
import os
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import joblib
import psutil
from threadpoolctl import threadpool_limits

from benchmarks.regressors import Case, cases, median_seconds, print_row
from hotset_core.sizes import MIB, format_size
from hotset_store import modelfile
from hotset_store.convert import convert


def resident_size() -> int:
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return psutil.Process().memory_info().rss


def ram_of(load: Callable[[str], object], path: str) -> float:
    held = [load(path)]
    copies = min(max(64 * MIB // os.path.getsize(path), 4), 64)
    before = resident_size()
    held += [load(path) for _ in range(copies)]
    return (resident_size() - before) / copies


def compare(case: Case, folder: str, rounds: int) -> list[str]:
    pickled, packed = f"{folder}/model.joblib", f"{folder}/model.packed"
    joblib.dump(case.estimator, pickled)
    Path(packed).write_bytes(convert(case.estimator).artifact.data)

    jobs = {"joblib": lambda: joblib.load(pickled), "packed": lambda: modelfile.load(packed)}
    slow, fast = median_seconds(jobs, rounds).values()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        small, large = fresh.map(ram_of, (modelfile.load, joblib.load), (packed, pickled))
    return [
        case.name,
        f"{fast * 1e6:,.0f} µs",
        f"{slow * 1e6:,.0f} µs ({slow / fast:.0f}x)",
        f"{format_size(small)} ({small / large:.0%})",
        format_size(large),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    print_row(("model", "packed load", "joblib.load", "packed RAM", "estimator's RAM"), header=True)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        for case in cases(quick=quick):
            print_row(compare(case, folder, rounds=3 if quick else 7))


if __name__ == "__main__":
    main()
