"""Keeps an estimator to the thread that calls it. The server decides how many run at once."""

import sys
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

_LIGHTGBM_ALIASES = ("num_threads", "num_thread", "nthread", "nthreads")


def one_thread() -> AbstractContextManager[object]:
    """Bounds OpenMP and BLAS for as long as it is entered."""
    limit: AbstractContextManager[object] = _controller(len(sys.modules)).limit(limits=1)
    return limit


@lru_cache(maxsize=1)
def _controller(modules_imported: int) -> Any:
    # Finding the thread pools takes milliseconds, and only an import can bring a new one.
    return ThreadpoolController()


def limit_jobs(part: Any) -> None:
    """Set one part of an estimator to a single job."""
    settings = getattr(part, "__dict__", {})
    if "n_jobs" in settings:
        part.n_jobs = 1
        for alias in _LIGHTGBM_ALIASES:
            if alias in settings.get("_other_params", ()):
                part.set_params(**{alias: 1})
