"""Choices made on held-out rows: which segments the global model serves, and its size."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats, Rows
from hotset_offline.training.fitting import Sample
from hotset_offline.training.regressor import Regressor

_ALLOWED_EXCESS = 0.015
_PROMISED_EXCESS = 0.019
"""Of the 2% that is promised, the rest is for publishing fewer of the global model's trees."""
_SEGMENT_EXCESS = 0.1
_PRIOR_ROWS = 200
_SEGMENT_STANDARD_ERRORS = 2.5
_LARGE_MODEL_BYTES = 2**18
_STAGES = 32


def trees_needed(model: Regressor, held_out: Sample, costs: Sequence[float]) -> list[int]:
    """How few of its first trees add at most each share to its error. A small model keeps all."""
    if model.nbytes < _LARGE_MODEL_BYTES or not model.trees:
        return [model.trees] * len(costs)
    errors = {
        trees: np.abs(predicted - held_out.target).mean()
        for trees, predicted in model.staged(held_out.matrix, _STAGES)
    }
    whole = errors[model.trees]
    return [min(n for n, error in errors.items() if error <= (1 + cost) * whole) for cost in costs]


def losing_segments(
    places: Mapping[str, Rows],
    sizes: Mapping[str, int],
    own: Floats,
    single: Floats,
    tested: NDArray[np.bool_],
) -> set[str]:
    """The segments to answer with the global model, so that the whole errs about as little.

    `own` and `single` are the absolute errors on held-out rows of the segments' models and of the
    global one. `places` has the held-out rows that each model answered, and `sizes` all the rows
    that it answers. One segment's few errors say little, so its excess is shrunk toward that of
    all. Segments go, most expected excess first, until the rest add under 1.5% with a standard
    error to spare, and under 2% on the `tested` rows, which are the ones reported.
    """
    excess, answered = own - single, np.concatenate([np.empty(0, np.intp), *places.values()])
    if not (total := single.sum()) or not single[answered].sum():
        return set(sizes) if excess.sum() > 0 else set()
    excess, single = excess / total, single / total
    doubt = excess[answered].std() * len(answered) ** 0.5
    overall = (excess[answered].sum() + doubt) / single[answered].sum()

    expected, losers, held_share = {}, set(), len(answered) / sum(sizes.values())
    for key, size in sizes.items():
        rows = places.get(key, answered[:0])
        typical = single[rows].mean() if len(rows) else single.mean()
        weight = len(rows) / (len(rows) + _PRIOR_ROWS)
        found = excess[rows].mean() if len(rows) else 0.0
        mean_excess = weight * found + (1 - weight) * overall * typical
        expected[key] = mean_excess * size * held_share
        if mean_excess > _SEGMENT_EXCESS * typical or _is_clearly_worse(excess[rows], typical):
            losers.add(key)

    kept = sorted(sizes.keys() - losers, key=lambda key: (expected[key], key))
    on_tested = {key: excess[rows[tested[rows]]].sum() for key, rows in places.items()}
    left, left_tested = sum(expected[key] for key in kept), sum(on_tested.get(k, 0) for k in kept)
    while kept and (
        left > _ALLOWED_EXCESS or left_tested > _PROMISED_EXCESS * single[tested].sum()
    ):
        losers.add(key := kept.pop())
        left, left_tested = left - expected[key], left_tested - on_tested.get(key, 0)
    return losers


def _is_clearly_worse(excess: Floats, typical: float) -> bool:
    if len(excess) < 10:
        return False
    margin = _SEGMENT_STANDARD_ERRORS * excess.std() / len(excess) ** 0.5
    return bool(excess.mean() - margin > _SEGMENT_EXCESS * typical)
