"""The fitted models that the kernel's benchmarks share, and how they take times."""

import argparse
import os
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from catboost import CatBoostRegressor
from lightgbm import LGBMRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from xgboost import XGBRegressor

from hotset_core.batch import Batch, Column, Texts
from hotset_store.model.interface import Model

ROWS = 4096

_CATEGORIES = ["model", "transmission", "fuelType"]
_FEATURES = ["year", "mileage", "tax", "mpg", "engineSize", *_CATEGORIES]


class Case(NamedTuple):
    """A fitted model to measure, and rows to measure it on."""

    name: str
    estimator: Any
    rows: Any
    """ROWS held-out rows, as a matrix or a frame."""


def parse_options(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a fifth of the trees, fewer rounds")
    parser.add_argument("--only", default="", help="just the models whose name has this text")
    return parser.parse_args()


def cases(options: argparse.Namespace) -> Iterator[Case]:
    """Models of 8 features, each fitted on ROWS rows."""
    for name, estimator, rows, target in _unfitted(quick=options.quick):
        if options.only.lower() in name.lower():
            yield Case(name, estimator.fit(rows[:ROWS], target[:ROWS]), rows[ROWS:])


def _unfitted(*, quick: bool) -> Iterator[tuple[str, Any, Any, Any]]:
    boosted, bagged = (60, 20) if quick else (300, 100)

    def lightgbm() -> Any:
        return LGBMRegressor(n_estimators=boosted, n_jobs=1, verbose=-1)

    def forest() -> Any:
        return RandomForestRegressor(bagged, random_state=0)

    def xgboost() -> Any:
        return XGBRegressor(n_estimators=boosted, enable_categorical=True, n_jobs=1)

    def catboost(**options: Any) -> Any:
        quiet = {"verbose": 0, "allow_writing_files": False, "thread_count": 1}
        return CatBoostRegressor(iterations=200 if quick else 1000, **quiet, **options)

    if folder := os.environ.get("HOTSET_DATA"):
        ads = pd.read_csv(Path(folder, "ads", "uk_train.csv.gz")).sample(2 * ROWS, random_state=0)
        frame = ads[_FEATURES].astype(dict.fromkeys(_CATEGORIES, "category"))
        codes = frame.assign(**{name: frame[name].cat.codes for name in _CATEGORIES})
        matrix, price = codes.to_numpy(np.float64), np.log(ads["price"].to_numpy())
        yield "LightGBM, ads", lightgbm(), matrix, price
        yield "LightGBM, ads with categoricals", lightgbm(), frame, price
        yield "XGBoost, ads", xgboost(), matrix, price
        yield "XGBoost, ads with categoricals", xgboost(), frame, price
        yield "CatBoost, ads", catboost(), matrix, price
        one_hot = catboost(cat_features=_CATEGORIES, one_hot_max_size=255)
        yield "CatBoost, ads with one-hot features", one_hot, frame, price
        histogram = HistGradientBoostingRegressor(max_iter=boosted)
        yield "histogram boosting, ads", histogram, matrix, price
        yield "random forest, ads", forest(), matrix, price

    random = np.random.default_rng(0)
    matrix = random.normal(size=(2 * ROWS, 8))
    target = np.sin(matrix).sum(axis=1) + matrix[:, 0] * matrix[:, 1] + random.normal(size=2 * ROWS)
    yield "LightGBM, generated", lightgbm(), matrix, target
    yield "XGBoost, generated", xgboost(), matrix, target
    yield "CatBoost, generated", catboost(), matrix, target
    yield "random forest, generated", forest(), matrix, target


def as_batch(rows: Any, model: Model) -> Batch:
    frame = pd.DataFrame(rows).set_axis([feature.name for feature in model.features], axis=1)
    columns: dict[str, Column] = {
        name: Texts.of(column) if column.dtype == "category" else column.to_numpy(np.float64).copy()
        for name, column in frame.items()
    }
    return Batch(Texts.of(["any"] * len(frame)), columns)


def as_codes(rows: Any) -> Any:
    """What a peer is given, so that its time includes no encoding."""
    frame = pd.DataFrame(rows)
    coded = frame.apply(lambda column: column.cat.codes if column.dtype == "category" else column)
    return np.ascontiguousarray(coded, np.float64)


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
