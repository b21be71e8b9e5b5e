"""One regressor: a ridge regression for the trend, then boosted trees for what it leaves."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import lightgbm
import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats, Rows
from hotset_core.schema import Feature
from hotset_store.convert.trained import Linear, pack_trained
from hotset_store.model.interface import Artifact

# One thread for each model: models run side by side, and results never depend on the core count.
_QUIET = {"num_threads": 1, "verbosity": -1}
_ALWAYS = _QUIET | {
    "objective": "huber",
    "metric": "l1",
    "deterministic": True,
    "force_col_wise": True,
    "lambda_l2": 5,
    "cat_smooth": 5,
    "min_data_in_bin": 1,
    "feature_fraction_bynode": 0.6,
}
_CLIPPED_SHARE = 0.005
_HUBER_WIDTH = 0.8
_EARLY_STOPPING_ROUNDS = 80
_ANCHOR_ROWS = 8


@dataclass(frozen=True, slots=True)
class TreeSettings:
    """The size and learning rate of one boosted ensemble."""

    trees: int
    leaves: int
    leaf_rows: int
    learning_rate: float


@dataclass(frozen=True, slots=True)
class Sample:
    """Rows to fit on: their features and their target."""

    matrix: Floats
    target: Floats
    logarithmic: bool


@dataclass(frozen=True, slots=True)
class Regressor:
    """A fitted model: a linear trend plus boosted trees.

    It takes matrices in the whole table's coding, and reads their last `len(features)` columns.
    """

    features: Sequence[Feature]
    known: Mapping[int, NDArray[np.intp]]
    """For each categorical feature, the codes that it was fitted on, in order."""
    linear: Linear
    booster: lightgbm.Booster

    @property
    def trees(self) -> int:
        return self.booster.best_iteration or self.booster.current_iteration()

    def predict(self, matrix: Floats) -> Floats:
        if not len(matrix):
            return np.empty(0)
        own = _recode(matrix[:, -len(self.features) :], self.known)
        trees = self.booster.predict(own, num_threads=1, verbosity=-1)
        return _trend(self.linear, own) + np.asarray(trees, np.float64)

    def pack(
        self,
        categories: Mapping[str, Sequence[str]],
        interval: tuple[float, float],
        *,
        logarithmic: bool,
    ) -> Artifact:
        own = {}
        for column, codes in self.known.items():
            name = self.features[column].name
            own[name] = [categories[name][code] for code in codes.tolist()]
        return pack_trained(
            self.booster,
            self.features,
            own,
            linear=self.linear,
            log_target=logarithmic,
            interval=interval,
        )


def fit(
    sample: Sample,
    features: Sequence[Feature],
    settings: TreeSettings,
    seed: int,
    on_tree: Callable[[], None],
    stop_on: Sample | None = None,
) -> Regressor:
    """Fit to the last `len(features)` columns. Trees are added only while `stop_on` gains."""
    matrix = sample.matrix[:, -len(features) :]
    known = {
        column: np.unique(cells[~np.isnan(cells)]).astype(np.intp)
        for column, cells in enumerate(matrix.T)
        if features[column].kind == "category"
    }
    matrix = _recode(matrix, known)
    numeric = [column for column in range(len(features)) if column not in known]
    linear = _ridge(matrix, sample.target, numeric)
    trend = _trend(linear, matrix)
    residuals = sample.target - trend
    typical = float(np.abs(residuals).mean()) or 1.0
    parameters = _ALWAYS | {
        "seed": seed,
        "alpha": _HUBER_WIDTH * typical,
        "num_leaves": settings.leaves,
        "learning_rate": settings.learning_rate,
        "min_data_in_leaf": settings.leaf_rows,
        "min_data_per_group": settings.leaf_rows,
    }
    matrix, origins = _anchor_zeros(matrix, numeric)
    rows = lightgbm.Dataset(
        matrix,
        residuals[origins],
        weight=_row_weights(trend)[origins] if sample.logarithmic else None,
        categorical_feature=[*known],
        params=parameters,
    )
    checks = []
    callbacks: list[Callable[..., None]] = [lambda _: on_tree()]
    if stop_on is not None:
        unseen = _recode(stop_on.matrix[:, -len(features) :], known)
        checks.append(rows.create_valid(unseen, stop_on.target - _trend(linear, unseen)))
        callbacks.append(
            lightgbm.early_stopping(_EARLY_STOPPING_ROUNDS, verbose=False, min_delta=typical / 500)
        )
    booster = lightgbm.train(
        parameters, rows, settings.trees, checks, callbacks=callbacks, keep_training_booster=True
    )
    return Regressor(features, known, linear, booster)


def _anchor_zeros(matrix: Floats, numeric: Sequence[int]) -> tuple[Floats, Rows]:
    """Add copies of a column's lowest rows with zero in it, and say which row each row came from.

    LightGBM keeps a bin for zero. While that is empty, a split that sets nulls apart takes it
    along, and a new car's mileage of 0 would be priced as an unknown one.
    """
    parts, origins = [matrix], [np.arange(len(matrix))]
    for column in numeric:
        cells = matrix[:, column]
        if np.isnan(cells).any() and not (cells <= 0).any():
            origins.append(np.argsort(cells, kind="stable")[:_ANCHOR_ROWS])
            parts.append(matrix[origins[-1]])
            parts[-1][:, column] = 0
    return np.vstack(parts), np.concatenate(origins)


def _row_weights(log_trend: Floats) -> Floats:
    """Row weights, halfway between caring for relative error and for error in money.

    They follow the expected price: the true one would tilt predictions upward.
    """
    weights = np.exp(np.clip((log_trend - log_trend.mean()) / 2, -2, 2))
    return np.asarray(weights / weights.mean())


def _recode(matrix: Floats, known: Mapping[int, NDArray[np.intp]]) -> Floats:
    """A copy in which each category is its place among the known ones, or NaN."""
    own = np.array(matrix, order="C")
    for column, codes in known.items():
        cells = own[:, column]
        places = np.searchsorted(codes, cells)
        own[:, column] = np.where(np.append(codes, -1)[places] == cells, places, np.nan)
    return own


def _ridge(matrix: Floats, target: Floats, numeric: Sequence[int]) -> Linear:
    """Values are clipped to their usual range, so that a year of 9999 cannot tilt the line."""
    low, fill, high = np.zeros((3, matrix.shape[1]))
    for column in numeric:
        cells = matrix[:, column]
        if len(cells := cells[~np.isnan(cells)]):
            shares = [_CLIPPED_SHARE, 0.5, 1 - _CLIPPED_SHARE]
            low[column], fill[column], high[column] = np.quantile(cells, shares, method="nearest")
    span = np.where(high > low, high - low, 1.0)
    inputs = (np.where(np.isnan(matrix), fill, np.clip(matrix, low, high)) - low) / span
    centre = inputs.mean(axis=0)
    inputs -= centre
    gram = inputs.T @ inputs + 0.1 * np.eye(len(span))
    slopes = np.linalg.solve(gram, inputs.T @ (target - target.mean()))
    intercept = float(target.mean() - slopes @ (centre + low / span))
    return Linear(intercept, slopes / span, low, high, fill)


def _trend(linear: Linear, matrix: Floats) -> Floats:
    inputs = np.where(np.isnan(matrix), linear.fill, np.clip(matrix, linear.low, linear.high))
    return np.asarray(linear.intercept + inputs @ linear.weights)
