"""Packed models against their originals and ONNX Runtime: 4,096 rows on one thread.

python -m benchmarks.kernel [--quick]

Hotset's time is all of `Model.predict`, encoding included. HOTSET_KERNEL picks the kernel.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import onnxmltools
import onnxruntime
import pandas as pd
import skl2onnx
from onnxmltools.convert.common.data_types import FloatTensorType
from threadpoolctl import threadpool_limits

from benchmarks.regressors import ROWS, Case, cases, median_seconds, print_row
from hotset_core.batch import Batch, Column, Texts
from hotset_store import modelfile
from hotset_store.convert import convert
from hotset_store.packed import kernel


def as_batch(frame: pd.DataFrame) -> Batch:
    columns: dict[str, Column] = {
        name: Texts.of(column) if column.dtype == "category" else column.to_numpy(np.float64).copy()
        for name, column in frame.items()
    }
    return Batch(Texts.of(["any"] * len(frame)), columns)


def as_codes(frame: pd.DataFrame) -> Any:
    """What a peer is given, so that its time includes no encoding."""
    coded = frame.apply(lambda column: column.cat.codes if column.dtype == "category" else column)
    return np.ascontiguousarray(coded, np.float64)


def onnx_predictor(estimator: Any, matrix: Any) -> Callable[[], Any] | None:
    """ONNX Runtime on float32, its fastest form. None if the model does not convert."""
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
    frame = pd.DataFrame(case.rows).set_axis([feature.name for feature in model.features], axis=1)
    batch, rows, matrix = as_batch(frame), np.arange(ROWS), as_codes(frame)
    first = frame.iloc[0].map(lambda v: v if isinstance(v, str) else float(v)).to_dict()
    original = getattr(case.estimator, "booster_", case.estimator)
    jobs: dict[str, Callable[[], Any]] = {
        "hotset": lambda: model.predict(batch, rows).value,
        "row": lambda: model.predict_row("any", first),
        "original": lambda: original.predict(matrix),
    }
    expected = case.estimator.predict(case.rows)
    np.testing.assert_allclose(jobs["hotset"](), expected, rtol=1e-9, atol=1e-12)
    if onnx := onnx_predictor(case.estimator, matrix):
        jobs["onnx"] = onnx
        # A few rows fall on the other side of a threshold once it is rounded to float32.
        assert np.isclose(onnx(), expected, rtol=1e-3, atol=1e-3).mean() > 0.8

    seconds = median_seconds(jobs, rounds)
    peers = [
        f"{seconds[peer] * 1e3:.1f} ms ({seconds[peer] / seconds['hotset']:.1f}x)"
        if peer in seconds
        else "does not convert"
        for peer in ("original", "onnx")
    ]
    return [
        case.name,
        f"{seconds['hotset'] * 1e3:.1f} ms",
        *peers,
        f"{seconds['row'] * 1e6:.0f} µs",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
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
        for case in cases(quick=quick):
            print_row(compare(case, rounds=3 if quick else 7))


if __name__ == "__main__":
    main()
