"""A rough additive model, cheap enough to judge candidate features and absurd targets by.

Each input is cut into groups, and a row's effect is the mean residual of the *other* rows in its
group. So no row explains itself, and a column of ids explains nothing.
"""

from collections.abc import Iterable

import numpy as np

from hotset_core.batch import Floats, Rows

_BINS = 32
_ROWS_IN_BIN = 60
_SWEEPS = 4
_PRIOR_ROWS = 1.0


def groups_of(values: Floats, *, categorical: bool) -> Rows:
    """Each row's group: its category or its quantile bin, and 0 for a missing value."""
    present = ~np.isnan(values)
    if categorical or not present.any():
        return np.where(present, values + 1, 0).astype(np.intp)
    bins = int(np.clip(present.sum() / _ROWS_IN_BIN, 3, _BINS))
    ordered = np.sort(values[present])
    edges = np.unique(ordered[np.arange(1, bins) * len(ordered) // bins])
    # A value that many rows share is an edge, and gets a bin to itself.
    bin_of = edges.searchsorted(values, "left") + edges.searchsorted(values, "right")
    return np.where(present, bin_of + 1, 0)


class Screen:
    """Fitted by backfitting. Residuals count only up to `limit`, so that jokes sway nothing."""

    def __init__(self, target: Floats, inputs: Iterable[Rows], limit: float) -> None:
        self.residuals = target - np.median(target)
        self._limit = limit
        self._inputs = list(inputs)
        self._effects = [np.zeros(len(target)) for _ in self._inputs]
        for _ in range(_SWEEPS):
            self.sweep()

    def sweep(self) -> None:
        """Fit each input once more to what the others leave."""
        for index in range(len(self._inputs)):
            self._update(index)

    def add(self, groups: Rows) -> None:
        self._inputs.append(groups)
        self._effects.append(np.zeros(len(groups)))
        self._update(-1)

    def clipped(self) -> Floats:
        """The residuals, within the limit and centred."""
        residuals = self.residuals.clip(-self._limit, self._limit)
        return np.asarray(residuals - residuals.mean())

    def gain(self, groups: Rows) -> float:
        """The share of the remaining squared error that this input would remove."""
        residuals = self.clipped()
        left = residuals - _mean_of_others(residuals, groups, _prior_rows(residuals, groups))
        return 1 - float(left @ left) / (float(residuals @ residuals) or 1.0) if left.any() else 0.0

    def _update(self, index: int) -> None:
        earlier = self._effects[index]
        partial = earlier + self.residuals.clip(-self._limit, self._limit)
        self._effects[index] = _mean_of_others(partial, self._inputs[index], _PRIOR_ROWS)
        self.residuals += earlier - self._effects[index]


def _prior_rows(residuals: Floats, groups: Rows) -> float:
    """The variance within groups over that between them: how far to shrink a group's mean."""
    counts = np.bincount(groups)
    sums, counts = np.bincount(groups, residuals)[counts > 0], counts[counts > 0]
    explained = float((sums**2 / counts).sum())
    within = (float(residuals @ residuals) - explained) / max(len(groups) - len(counts), 1)
    between = (explained - (len(counts) - 1) * within) / len(groups)
    return max(within / between, _PRIOR_ROWS) if between > 0 else np.inf


def _mean_of_others(values: Floats, groups: Rows, prior_rows: float) -> Floats:
    sums, counts = np.bincount(groups, values), np.bincount(groups)
    return np.asarray((sums[groups] - values) / (counts[groups] - 1 + prior_rows))
