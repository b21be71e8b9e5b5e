"""Explanations against each library's own TreeSHAP, on the same trees and one thread.

python -m benchmarks.explaining [--quick] [--only TEXT]

Hotset's time is all of `Model.explain`, encoding included. The two must agree.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from catboost import CatBoostRegressor, Pool
from lightgbm import LGBMRegressor
from threadpoolctl import threadpool_limits
from xgboost import DMatrix, XGBRegressor

from benchmarks.regressors import (
    Case,
    as_batch,
    as_codes,
    cases,
    median_seconds,
    parse_options,
    print_row,
)
from hotset_store import modelfile
from hotset_store.convert import convert
from hotset_store.packed import kernel

SIZES = (1, 128)


def own_explainer(estimator: Any, rows: Any) -> Callable[[], Any]:
    """What gives a line for each row: its features' amounts, then the base."""
    if isinstance(estimator, LGBMRegressor):
        matrix = as_codes(rows)
        return lambda: estimator.booster_.predict(matrix, pred_contrib=True, num_threads=1)
    if isinstance(estimator, XGBRegressor):
        table = DMatrix(rows, enable_categorical=True)
        return lambda: estimator.get_booster().predict(table, pred_contribs=True)
    pool = Pool(rows, cat_features=estimator.get_cat_feature_indices())
    return lambda: estimator.get_feature_importance(pool, type="ShapValues", thread_count=1)


def compare(case: Case, rounds: int) -> list[str]:
    model = modelfile.loads(convert(case.estimator).artifact.data, explain=True)
    batch, cells = as_batch(case.rows, model), [case.name]
    for size in SIZES:
        rows, own = np.arange(size), own_explainer(case.estimator, case.rows[:size])
        base, contributions = model.explain(batch, rows)
        difference = np.abs(np.transpose([*contributions.values(), base]) - own()).max()
        assert difference < 1e-4, f"{case.name} differs by {difference}"
        jobs: dict[str, Callable[[], Any]] = {
            "own": own,
            "hotset": partial(model.explain, batch, rows),
        }
        slow, fast = median_seconds(jobs, rounds).values()
        cells += [f"{fast * 1e3:.2f} ms", f"{slow * 1e3:.2f} ms ({slow / fast:.1f}x)"]
    return [*cells, f"{difference:.0e}"]


def main() -> None:
    options = parse_options(__doc__)
    warnings.simplefilter("ignore")
    columns = [f"{who}, {size}" for size in SIZES for who in (f"Hotset ({kernel.NAME})", "its own")]
    print_row(("model, rows", *columns, "largest difference"), header=True)
    with threadpool_limits(1):
        for case in cases(options):
            if isinstance(case.estimator, LGBMRegressor | XGBRegressor | CatBoostRegressor):
                print_row(compare(case, rounds=3 if options.quick else 5))


if __name__ == "__main__":
    main()
