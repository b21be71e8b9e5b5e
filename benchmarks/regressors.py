"""The fitted models that the kernel and loading benchmarks share, and how both take times."""

import os
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

ROWS = 4096

_CATEGORIES = ["model", "transmission", "fuelType"]
_FEATURES = ["year", "mileage", "tax", "mpg", "engineSize", *_CATEGORIES]


class Case(NamedTuple):
    """A fitted model to measure, and rows to measure it on."""

    name: str
    estimator: Any
    rows: Any
    """ROWS held-out rows, as a matrix or a frame."""


def cases(*, quick: bool) -> Iterator[Case]:
    """Models of 8 features, each fitted on ROWS rows. `quick` has a fifth of the trees."""
    boosted, bagged = (60, 20) if quick else (300, 100)

    def lightgbm() -> Any:
        return LGBMRegressor(n_estimators=boosted, n_jobs=1, verbose=-1)

    def forest() -> Any:
        return RandomForestRegressor(bagged, random_state=0)

    def fitted(name: str, estimator: Any, rows: Any, target: Any) -> Case:
        return Case(name, estimator.fit(rows[:ROWS], target[:ROWS]), rows[ROWS:])

    if folder := os.environ.get("HOTSET_DATA"):
        ads = pd.read_csv(Path(folder, "ads", "uk_train.csv.gz")).sample(2 * ROWS, random_state=0)
        frame = ads[_FEATURES].astype(dict.fromkeys(_CATEGORIES, "category"))
        codes = frame.assign(**{name: frame[name].cat.codes for name in _CATEGORIES})
        matrix, price = codes.to_numpy(np.float64), np.log(ads["price"].to_numpy())
        yield fitted("LightGBM, ads", lightgbm(), matrix, price)
        yield fitted("LightGBM, ads with categoricals", lightgbm(), frame, price)
        histogram = HistGradientBoostingRegressor(max_iter=boosted)
        yield fitted("histogram boosting, ads", histogram, matrix, price)
        yield fitted("random forest, ads", forest(), matrix, price)

    random = np.random.default_rng(0)
    matrix = random.normal(size=(2 * ROWS, 8))
    target = np.sin(matrix).sum(axis=1) + matrix[:, 0] * matrix[:, 1] + random.normal(size=2 * ROWS)
    yield fitted("LightGBM, generated", lightgbm(), matrix, target)
    yield fitted("random forest, generated", forest(), matrix, target)


def median_seconds(jobs: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """CPU time for one call of each. They take turns, so that all meet the same machine."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            job()
            calls, start = 0, time.process_time()
            while (spent := time.process_time() - start) < 0.02:
                job()
                calls += 1
            times[name].append(spent / calls)
    return {name: statistics.median(found) for name, found in times.items()}


def print_row(cells: Sequence[str], *, header: bool = False) -> None:
    print("|", " | ".join(cells), "|", flush=True)
    if header:
        print("|---" + "|---:" * (len(cells) - 1) + "|")
