"""Keeps an estimator to the thread that calls it. The server decides how many run at once."""

import sys
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

from threadpoolctl import ThreadpoolController

from hotset_store.pickled.sklearn_internals import class_of

_LIGHTGBM_ALIASES = ("num_threads", "num_thread", "nthread", "nthreads")


@contextmanager
def one_thread() -> Iterator[None]:
    """Bounds OpenMP and BLAS for as long as it is entered."""
    # The controller's own `limit` describes every pool first, which takes longer than a small load.
    pools = [(pool, pool.num_threads) for pool in _pools(len(sys.modules))]
    changed = [(pool, threads) for pool, threads in pools if threads != 1]
    for pool, _ in changed:
        pool.set_num_threads(1)
    try:
        yield
    finally:
        for pool, threads in changed:
            pool.set_num_threads(threads)


@lru_cache(maxsize=1)
def _pools(modules_imported: int) -> list[Any]:
    # Finding the thread pools takes milliseconds, and only an import can bring a new one.
    return list(ThreadpoolController().lib_controllers)


def limit_jobs(part: Any) -> None:
    """Set one part of an estimator to a single job."""
    kind, settings = class_of(part), getattr(part, "__dict__", {})
    if kind == "xgboost.Booster":
        part.set_param("nthread", 1)
    elif kind.startswith("catboost.CatBoost"):
        # Its `predict` takes every core unless it is told otherwise, which no wrapper does.
        part.predict = partial(type(part).predict, weakref.proxy(part), thread_count=1)
    if "n_jobs" in settings:
        part.n_jobs = 1
        for alias in _LIGHTGBM_ALIASES:
            if alias in settings.get("_other_params", ()):
                part.set_params(**{alias: 1})
