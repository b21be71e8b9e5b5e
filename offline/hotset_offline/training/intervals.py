"""80% intervals, by split conformal prediction with a scale for each model.

A segment has too few held-out rows to place two quantiles, but enough to say how wide its errors
run. So each error is divided by its model's scale, and all models share the quantiles of that.
"""

import math
from collections.abc import Callable

import numpy as np

from hotset_core.batch import Floats, Texts

_TAIL = 0.1
_PRIOR_ROWS = 10
_TINY = 1e-12


class Intervals:
    """The 80% interval of each model, calibrated on held-out errors."""

    def __init__(self, errors: Floats, models: Texts, prior: Callable[[str], float]) -> None:
        """`errors` are true less predicted, on rows that `models` answered but were not fitted on.

        `prior` gives the scale to assume for a model with few of them.
        """
        self._prior = prior
        sizes, codes = error_sizes(errors), models.codes
        totals = np.bincount(codes, sizes) + _PRIOR_ROWS * np.array([*map(prior, models.labels)])
        counts = np.bincount(codes) + _PRIOR_ROWS
        self._scales = dict(zip(models.labels, (totals / counts).tolist(), strict=True))
        # Leave each row out of its own scale, as a future row would be.
        others = (totals[codes] - sizes) / (counts[codes] - 1)
        scores = np.sort(errors / np.maximum(others, _TINY))
        rank = max(math.floor(_TAIL * (len(scores) + 1)), 1)
        self._low, self._high = min(scores.item(rank - 1), 0.0), max(scores.item(-rank), 0.0)

    def of(self, model: str) -> tuple[float, float]:
        """What to add to the model's prediction for the two ends."""
        scale = self._scales.get(model, self._prior(model))
        return self._low * scale, self._high * scale

    def coverage(self, errors: Floats, models: Texts) -> float:
        low, high = np.array([*map(self.of, models.labels)])[models.codes].T
        return float(np.mean((low - _TINY <= errors) & (errors <= high + _TINY)))


def error_sizes(errors: Floats) -> Floats:
    """Absolute errors, capped so that a few wild ones do not set a scale."""
    sizes = np.abs(errors)
    return np.asarray(np.minimum(sizes, np.quantile(sizes, 0.98)))
