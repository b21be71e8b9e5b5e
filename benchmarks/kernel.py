"""Packed models against their originals and ONNX Runtime: 4,096 rows on one thread.

python -m benchmarks.kernel [--quick] [--only TEXT]

Hotset's time is all of `Model.predict`, encoding included. HOTSET_KERNEL picks the kernel.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import onnxmltools
import onnxruntime
import skl2onnx
from catboost import CatBoostRegressor
from onnxmltools.convert.common.data_types import FloatTensorType
from threadpoolctl import threadpool_limits
from xgboost import XGBRegressor

from benchmarks.regressors import (
    ROWS,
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


def own_predictor(case: Case) -> Callable[[], Any]:
    """The library's fastest call, on rows in the form that suits it best."""
    estimator, matrix = case.estimator, as_codes(case.rows)
    if isinstance(estimator, XGBRegressor):
        return partial(estimator.get_booster().inplace_predict, matrix.astype(np.float32))
    if isinstance(estimator, CatBoostRegressor):
        has_text = estimator.get_cat_feature_indices()
        rows = case.rows if has_text else np.asfortranarray(matrix, np.float32)
        return partial(estimator.predict, rows, thread_count=1)
    return partial(getattr(estimator, "booster_", estimator).predict, matrix)


def onnx_predictor(estimator: Any, matrix: Any) -> Callable[[], Any] | None:
    """ONNX Runtime on float32, its fastest form. None for a model that it is not measured on."""
    if isinstance(estimator, XGBRegressor | CatBoostRegressor):
        return None
    rows = matrix.astype(np.float32)
    try:
        if hasattr(estimator, "booster_"):
            inputs = [("X", FloatTensorType([None, rows.shape[1]]))]
            graph = onnxmltools.convert_lightgbm(estimator, initial_types=inputs)
        else:
            graph = skl2onnx.to_onnx(estimator, rows[:1])
    except (TypeError, ValueError):
        return None
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    session = onnxruntime.InferenceSession(graph.SerializeToString(), options)
    return lambda: session.run(None, {"X": rows})[0].ravel()


def compare(case: Case, rounds: int) -> list[str]:
    model = modelfile.loads(convert(case.estimator).artifact.data)
    batch, rows = as_batch(case.rows, model), np.arange(ROWS)
    first = {name: column.tolist()[0] for name, column in batch.columns.items()}
    jobs: dict[str, Callable[[], Any]] = {
        "hotset": lambda: model.predict(batch, rows).value,
        "row": lambda: model.predict_row("any", first),
        "original": own_predictor(case),
    }
    expected = case.estimator.predict(case.rows)
    tolerance = 1e-4 if isinstance(case.estimator, XGBRegressor) else 1e-9  # It sums in float32.
    for job in "hotset", "original":
        np.testing.assert_allclose(jobs[job](), expected, rtol=tolerance, atol=tolerance)
    if onnx := onnx_predictor(case.estimator, as_codes(case.rows)):
        jobs["onnx"] = onnx
        # A few rows fall on the other side of a threshold once it is rounded to float32.
        assert np.isclose(onnx(), expected, rtol=1e-3, atol=1e-3).mean() > 0.8

    seconds = median_seconds(jobs, rounds)
    peers = [
        f"{seconds[peer] * 1e3:.1f} ms ({seconds[peer] / seconds['hotset']:.1f}x)"
        if peer in seconds
        else "not measured"
        for peer in ("original", "onnx")
    ]
    return [
        case.name,
        f"{seconds['hotset'] * 1e3:.1f} ms",
        *peers,
        f"{seconds['row'] * 1e6:.1f} µs",
    ]


def main() -> None:
    options = parse_options(__doc__)
    warnings.simplefilter("ignore")
    header = (
        "model",
        f"Hotset ({kernel.NAME})",
        "its own predict",
        "ONNX Runtime",
        "Hotset, one row",
    )
    print_row(header, header=True)
    with threadpool_limits(1):
        for case in cases(options):
            print_row(compare(case, rounds=3 if options.quick else 7))


if __name__ == "__main__":
    main()
