"""One model's load time and RAM, packed against its library's, with the file in the page cache.

python -m benchmarks.loading [--quick] [--only TEXT]

XGBoost loads its .ubj, CatBoost its .cbm, and the others are loaded by `joblib.load`.
A packed load includes its checksums and validation, and finds its shared encoder in memory, as
all but the first of a run's models do. RAM is the growth of a fresh process's resident size over
many copies, after the allocator has returned what it can (Linux).
"""

import ctypes
import gc
import multiprocessing
import os
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import joblib
import psutil
from catboost import CatBoostRegressor
from threadpoolctl import threadpool_limits
from xgboost import Booster, XGBRegressor

from benchmarks.regressors import Case, cases, median_seconds, parse_options, print_row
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


def load_xgboost(path: str) -> object:
    return Booster({"nthread": 1}, model_file=path)


def load_catboost(path: str) -> object:
    return CatBoostRegressor().load_model(path)


def save(estimator: Any, folder: str) -> tuple[Callable[[str], object], str]:
    """Save it in its library's fastest format. Returns what loads it, and the file."""
    if isinstance(estimator, XGBRegressor):
        estimator.save_model(path := f"{folder}/model.ubj")
        return load_xgboost, path
    if isinstance(estimator, CatBoostRegressor):
        estimator.save_model(path := f"{folder}/model.cbm")
        return load_catboost, path
    joblib.dump(estimator, path := f"{folder}/model.joblib")
    return joblib.load, path


def compare(case: Case, folder: str, rounds: int) -> list[str]:
    (load, saved), packed = save(case.estimator, folder), f"{folder}/model.packed"
    Path(packed).write_bytes(convert(case.estimator).artifact.data)

    jobs = {"own": lambda: load(saved), "packed": lambda: modelfile.load(packed)}
    slow, fast = median_seconds(jobs, rounds).values()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        small, large = fresh.map(ram_of, (modelfile.load, load), (packed, saved))
    return [
        case.name,
        f"{slow * 1e6:,.0f} µs",
        f"{fast * 1e6:,.0f} µs ({slow / fast:.0f}x)",
        f"{format_size(small)} ({small / large:.0%})",
        format_size(large),
    ]


def main() -> None:
    options = parse_options(__doc__)
    print_row(
        ("model", "its own load", "packed load", "packed RAM", "estimator's RAM"), header=True
    )
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        for case in cases(options):
            print_row(compare(case, folder, rounds=3 if options.quick else 7))


if __name__ == "__main__":
    main()
