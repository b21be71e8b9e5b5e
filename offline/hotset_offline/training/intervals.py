"""80% intervals, by split conformal prediction with a scale for each row.

An additive model of the held-out errors gives each row a scale, from its main features, its
prediction and the model that made it. All models share the quantiles of the errors so scaled.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats, Rows, Texts
from hotset_offline.training.additive import Additive, Pieces, fit_additive
from hotset_offline.training.dataset import Dataset
from hotset_offline.training.gaps import Gaps
from hotset_offline.training.regressor import Regressor
from hotset_store.packed.blueprint import SUM, Line, Spread, Table

_TAIL = 0.1
_FOLDS = 4
_NUMBERS, _CATEGORIES, _MAX_LABELS = 3, 2, 16
_KNOTS = (0.003, 0.06, 0.5, 0.94, 0.997)
_PENALTIES = (3.0, 20.0)
_SWEEPS = 12
_LEAST_RISE = 0.04
_SOFTNESS = 0.3
_TINY = 1e-12

# The columns of the scale's model that come before the features.
_PREDICTION, _RELATIVE, _MODEL, _FIRST_FEATURE = range(4)


@dataclass(frozen=True, slots=True)
class Predictions:
    """Predictions for rows that the models were not fitted on, on the scale that was learned."""

    rows: Rows
    models: Texts
    values: Floats
    centres: Floats
    """The mean target of the rows that each one's model was fitted on."""
    gaps: Floats
    """What each row's absent features add to its squared scale."""

    def __getitem__(self, places: Rows) -> "Predictions":
        parts = (self.values, self.centres, self.gaps)
        return Predictions(self.rows[places], self.models[places], *(p[places] for p in parts))


class Intervals:
    """The 80% interval of any row from any model, calibrated on held-out predictions."""

    def __init__(self, dataset: Dataset, held_out: Predictions, ranking: Sequence[int]) -> None:
        """`ranking` has the table's columns, those that the global model relies on most first."""
        self._dataset = dataset
        labels = {c: dataset.categories.get(dataset.features[c].name) for c in ranking}
        sizes = {c: len(each) for c, each in labels.items() if each and c >= dataset.depth}
        numbers = [column for column in ranking if labels[column] is None][:_NUMBERS]
        categories = [column for column in sizes if sizes[column] <= _MAX_LABELS][:_CATEGORIES]
        self._columns = numbers + categories
        self._models = {key: code for code, key in enumerate(held_out.models.labels)}
        self._priors = {_MODEL: np.zeros(len(self._models) + 1)} | {
            _FIRST_FEATURE + self._columns.index(c): np.zeros(sizes[c] + 1) for c in categories
        }

        matrix, errors = self._matrix(held_out), dataset.target[held_out.rows] - held_out.values
        self._scale = self._fit(matrix, errors, held_out.gaps)
        # A row's score must not come from a scale that was fitted to it, as a future row's won't.
        scores, folds = np.empty(len(errors)), dataset.distinct()[held_out.rows] % _FOLDS
        for fold in np.unique(folds):
            own, rest = folds == fold, folds != fold
            scale = (
                self._fit(matrix[rest], errors[rest], held_out.gaps[rest])
                if rest.any()
                else self._scale
            )
            scores[own] = errors[own] / _scales(scale.predict(matrix[own]), held_out.gaps[own])
        scores.sort()
        rank = max(math.floor(_TAIL * (len(scores) + 1)), 1)
        self.ends = min(scores.item(rank - 1), 0.0), max(scores.item(-rank), 0.0)
        """What to add to a prediction for the two ends, in units of its scale."""

    def cover(self, predictions: Predictions) -> NDArray[np.bool_]:
        """Whether each row's interval holds its true value."""
        errors = self._dataset.target[predictions.rows] - predictions.values
        scales = _scales(self._scale.predict(self._matrix(predictions)), predictions.gaps)
        low, high = self.ends
        return (low * scales - _TINY <= errors) & (errors <= high * scales + _TINY)

    def spread(self, key: str, model: Regressor, centre: float, gaps: Gaps) -> Spread:
        """The scale in packed form, for one model whose rows have a mean target of `centre`."""
        skipped = len(self._dataset.features) - len(model.features)
        places = dict(enumerate([column - skipped for column in self._columns], _FIRST_FEATURE))
        terms: list[Line | Table] = []
        for line in self._scale.lines():
            shift = centre if line.feature == _RELATIVE else 0.0
            low, high = line.low + shift, line.high + shift
            feature = places.get(line.feature, SUM)
            terms.append(line._replace(feature=feature, centre=low, low=low, high=high))
        for column, effects in self._scale.effects.items():
            if column != _MODEL:
                codes = np.r_[0, 0, model.known[places[column]] + 1]
                terms.append(Table(places[column], effects[codes]))
        own = self._scale.effects[_MODEL].item(self._models.get(key, -1) + 1)
        return Spread(self._scale.intercept + own, terms, gaps.gaps, gaps.power)

    def _matrix(self, predictions: Predictions) -> Floats:
        values, models = predictions.values, predictions.models
        codes = np.array([self._models.get(key, np.nan) for key in models.labels])[models.codes]
        features = self._dataset.matrix[predictions.rows][:, self._columns]
        return np.column_stack([values, values - predictions.centres, codes, features])

    def _fit(self, matrix: Floats, errors: Floats, gaps: Floats) -> Additive:
        """The logarithm of the scale, by quantile regression: 80% of errors are under the scale."""
        sizes = np.log(np.maximum(np.abs(errors), _TINY))
        start = np.full(len(sizes), np.quantile(sizes, 1 - 2 * _TAIL))

        def pull(offsets: Floats) -> Floats:
            logs = start - offsets
            scales = _scales(logs, gaps)
            outside = (1 + np.tanh((sizes - np.log(scales)) / _SOFTNESS)) / 2
            # About 0.35 of the rows cross a scale as its logarithm moves by 1.
            return np.asarray((np.exp(logs) / scales) ** 2 * (outside - 2 * _TAIL) / 0.35)

        numeric = [column for column in range(matrix.shape[1]) if column not in self._priors]
        pieces = Pieces.between(matrix, numeric, _KNOTS)
        scale = fit_additive(
            matrix, start, pieces, self._priors, pull, penalties=_PENALTIES, sweeps=_SWEEPS
        )
        # Every model stores every piece, so those that hardly matter are dropped.
        return scale.flattened(np.where(np.abs(scale.rises) < _LEAST_RISE, 0.0, 1.0), matrix)


def _scales(logs: Floats, gaps: Floats) -> Floats:
    return np.asarray(np.sqrt(np.exp(2 * logs) + gaps))
