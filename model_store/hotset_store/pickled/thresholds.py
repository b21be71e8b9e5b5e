"""Reads from a model's thresholds the precision in which whole numbers were standardised.

A threshold lies on a scaled training value, or midway between two. Each precision gives those
values other last bits, so the thresholds agree better with the one that was used.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, Literal

import numpy as np

from hotset_core.batch import Floats
from hotset_store.pickled.estimators import lightgbm_of, xgboost_of
from hotset_store.pickled.sklearn_internals import class_of

_TREES = 32
_MAX_THRESHOLDS = 4096
_ULP = 2.0**-23
_EXACT_ULPS, _FAR_ULPS = 1e-5, 8
_STRONG_VOTE = 4
_STANDARD_ERRORS = 4
_MAX_CHANCE = 0.02


def precision_of_thresholds(
    trees: Any, scalings: Sequence[tuple[float, float]]
) -> Literal["float32", "float64", "either"]:
    """`scalings` has the mean and scale of each column that may have held whole numbers."""
    found = np.unique(np.concatenate([np.empty(0), *islice(_thresholds(trees), _TREES)]))
    found = found[np.abs(found) < 1 / _ULP]
    found = found[:: 1 + len(found) // _MAX_THRESHOLDS]
    on_values = xgboost_of(trees) is not None
    votes = np.concatenate([np.empty(0), *(_votes(found, *each, on_values) for each in scalings)])
    score, spread = votes.sum(), np.linalg.norm(votes)
    is_unanimous = abs(score) == np.abs(votes).sum() >= _STRONG_VOTE
    if not is_unanimous and abs(score) <= _STANDARD_ERRORS * spread:
        return "either"
    return "float32" if score > 0 else "float64"


def _votes(thresholds: Floats, mean: float, scale: float, on_values: bool) -> Floats:
    """For each threshold: positive if only float32 gives it, negative if only float64 does.

    One between values that are far apart may match either by chance, so its vote is weak unless
    the other precision misses it by far. XGBoost's lie `on_values`, which leaves no such doubt.
    """
    ulps = _ULP * np.maximum(np.abs(thresholds), 1)
    # Where whole numbers lie only a few ulps apart, another column's thresholds would match too.
    telling = ulps * scale < _MAX_CHANCE
    if not telling.any():
        return np.empty(0)
    thresholds, ulps = thresholds[telling], ulps[telling]
    middle = np.round(2 * (thresholds * scale + mean)) / 2
    # Each way to make it has a lower and an upper value: one whole number, or the nearest two.
    ways = [(np.floor(middle), np.floor(middle)), (np.ceil(middle - 1), np.floor(middle + 1))]
    pairs: Floats = np.array(ways[:1] if on_values else ways)

    def miss(scaled: Floats) -> Floats:
        between = scaled.astype(np.float64).mean(axis=1)
        guesses = np.concatenate([between, between.astype(np.float32)])
        return np.asarray(np.abs(guesses - thresholds).min(axis=0) / ulps)

    double = (pairs - mean) / scale
    as_double = np.minimum(miss(double), miss(double.astype(np.float32)))
    as_single = miss(_scaled_in_float32(pairs, mean, scale))
    is_strong = on_values | (np.maximum(as_double, as_single) > _FAR_ULPS)
    sides = (as_single < _EXACT_ULPS).astype(float) - (as_double < _EXACT_ULPS)
    return np.asarray(sides * np.where(is_strong, _STRONG_VOTE, 1))


def _scaled_in_float32(values: Floats, mean: float, scale: float) -> Floats:
    """Each version of scikit-learn rounds at other points, so a scaler does the sums."""
    from sklearn.preprocessing import StandardScaler

    scaler = StandardScaler()
    scaler.mean_, scaler.scale_ = np.array([mean]), np.array([scale])
    scaled = scaler.transform(values.astype(np.float32).reshape(-1, 1))
    return np.asarray(scaled, np.float64).reshape(values.shape)


def _thresholds(model: Any) -> Iterator[Floats]:
    """Those of each of its first trees, whatever their features. None for an unknown model."""
    if (booster := lightgbm_of(model)) is not None:
        lines = re.findall(r"^threshold=(.*)", booster.model_to_string(_TREES), re.MULTILINE)
        yield from (np.array(line.split(), np.float64) for line in lines)
    elif (booster := xgboost_of(model)) is not None:
        linear = '"name":"gblinear"' in booster.save_config()
        for tree in (
            () if linear else booster[: min(_TREES, booster.num_boosted_rounds())].get_dump()
        ):
            yield np.array(re.findall(r"<([-+.e\d]+)\]", tree), np.float32).astype(np.float64)
    elif class_of(model).startswith("catboost."):
        yield np.concatenate([np.empty(0), *model.get_borders().values()])
    elif hasattr(model, "tree_"):
        yield model.tree_.threshold[model.tree_.feature >= 0]
    elif hasattr(model, "_predictors"):
        for (tree,) in model._predictors:
            yield tree.nodes["num_threshold"][tree.nodes["is_leaf"] == 0]
    else:
        for member in getattr(model, "estimators_", ()):
            yield from _thresholds(member[0] if isinstance(member, np.ndarray) else member)
