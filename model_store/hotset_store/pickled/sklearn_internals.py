"""How scikit-learn's composite estimators are put together, read without importing it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

LIGHTGBM = ("lightgbm.Booster", "lightgbm.LGBMRegressor", "lightgbm.LGBMModel")


def class_of(part: object) -> str:
    """Such as "sklearn.Ridge". A user's subclass, which may do anything, has another name."""
    return f"{type(part).__module__.partition('.')[0]}.{type(part).__name__}"


def is_null(value: object) -> bool:
    return value is None or (isinstance(value, float | np.floating) and bool(np.isnan(value)))


def is_composite(step: Any) -> bool:
    """Whether other estimators or functions are among its parameters."""
    return any(
        hasattr(value, "fit") or callable(value) or isinstance(value, list)
        for value in step.get_params(deep=False).values()
    )


def steps_of(estimator: Any) -> list[Any]:
    """Of a Pipeline, or of a class that is derived from one; empty for anything else."""
    if not any(kind.__name__ == "Pipeline" for kind in type(estimator).__mro__):
        return []
    return [step for _, step in getattr(estimator, "steps", ())]


def passes_through(step: Any) -> bool:
    if class_of(step) == "sklearn.FunctionTransformer":
        # Histogram boosting wraps its numeric columns in a check that changes nothing.
        wrapped = getattr(step.func, "func", None)
        return step.func is None or getattr(wrapped, "__name__", "") == "check_array"
    return step is None or (isinstance(step, str) and step == "passthrough")


def branches(transformer: Any) -> Iterator[tuple[Any, list[int], slice]]:
    """Each step that a ColumnTransformer uses, with the columns that it reads and writes."""
    for name, step, _ in transformer.transformers_:
        reads = transformer._transformer_to_input_indices[name]
        if len(reads) and not (isinstance(step, str) and step == "drop"):
            yield step, [int(index) for index in reads], transformer.output_indices_[name]


def imputed_columns(imputer: Any) -> list[int]:
    """The columns that a SimpleImputer keeps: it drops those that were always missing."""
    keeps_all = imputer.keep_empty_features
    return [i for i, fill in enumerate(imputer.statistics_) if keeps_all or not is_null(fill)]


def booster_of(estimator: Any) -> Any:
    return estimator if class_of(estimator) == "lightgbm.Booster" else estimator.booster_
