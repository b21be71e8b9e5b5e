"""One regressor: an additive model for the trend, then boosted trees for what it leaves."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import lightgbm
import numpy as np

from hotset_core.batch import Floats, Rows
from hotset_core.schema import Feature
from hotset_offline.training.additive import Additive, Pieces, fit_additive
from hotset_offline.training.regressor import Known, Regressor, recode
from hotset_store.convert.trained import trees_of

# One thread for each model: models run side by side, and results never depend on the core count.
_QUIET = {"num_threads": 1, "verbosity": -1}
_ALWAYS = _QUIET | {
    "objective": "huber",
    "metric": "l1",
    "deterministic": True,
    "force_col_wise": True,
    "lambda_l2": 5,
    "min_data_in_bin": 1,
    # The other methods constrain less, but are reported to break the constraint at times.
    "monotone_constraints_method": "basic",
}
_CLIPPED_SHARE = 0.005
_EARLY_STOPPING_ROUNDS = 80
_ANCHOR_ROWS = 8

_TREND_HUBER_WIDTH = 3.0
_EFFECT_PENALTY, _EFFECT_PENALTY_WITH_TEACHER = 2.5, 40.0
_SWEEPS = 10
_ROWS_PER_PIECE = 1000
_MAX_PIECES = 64


@dataclass(frozen=True, slots=True)
class TreeSettings:
    """The size and learning rate of one boosted ensemble."""

    trees: int
    leaves: int
    leaf_rows: int
    learning_rate: float
    huber_width: float
    """Where the loss turns from squared to absolute, in typical errors of the trend."""
    feature_share: float = 1.0
    """The share of the features that each split chooses from."""
    bins: int = 63
    category_rows: int = 12
    """A split leaves rarer categories than this to the trend."""


class Constraint(NamedTuple):
    """The one way in which a numeric feature may move the prediction."""

    sign: int
    """1 if it may only raise the prediction, and -1 if it may only lower it."""
    slope_kept: float = 1.0
    """Constrained trees can only steepen the trend's curve, so it may keep just this share."""


_FREE = Constraint(0)


@dataclass(frozen=True, slots=True)
class Sample:
    """Rows to fit on: their features and their target."""

    matrix: Floats
    target: Floats
    logarithmic: bool


def fit(
    sample: Sample,
    features: Sequence[Feature],
    settings: TreeSettings,
    seed: int,
    on_tree: Callable[[], None],
    *,
    constraints: Mapping[str, Constraint],
    teacher: Regressor | None = None,
    stop_on: Sample | None = None,
) -> Regressor:
    """Fit to the last `len(features)` columns. Trees are added only while `stop_on` gains.

    The trend and every tree each obey the constraints, so their sum does.
    The effects of categories start from those of `teacher`.
    """
    matrix = sample.matrix[:, -len(features) :]
    known = {
        column: np.unique(cells[~np.isnan(cells)]).astype(np.intp)
        for column, cells in enumerate(matrix.T)
        if features[column].kind == "category"
    }
    matrix = recode(matrix, known)
    numeric = [column for column in range(len(features)) if column not in known]
    signs, slopes_kept = np.array([constraints.get(f.name, _FREE) for f in features]).T
    priors = _prior_effects(known, len(features), teacher)
    penalty = _EFFECT_PENALTY if teacher is None else _EFFECT_PENALTY_WITH_TEACHER
    trend = _fit_trend(matrix, sample.target, numeric, priors, penalty, signs)
    expected = trend.predict(matrix)
    misses = np.abs(sample.target - expected)
    typical = float(max(np.median(misses), misses.mean() / 2)) or 1.0
    trend = trend.flattened(slopes_kept[trend.pieces.column], matrix)
    residuals = sample.target - trend.predict(matrix)
    parameters = _ALWAYS | {
        "seed": seed,
        "alpha": settings.huber_width * typical,
        "num_leaves": settings.leaves,
        "learning_rate": settings.learning_rate,
        "min_data_in_leaf": settings.leaf_rows,
        "min_data_per_group": settings.leaf_rows,
        "feature_fraction_bynode": settings.feature_share,
        "max_bin": settings.bins,
        "cat_smooth": settings.category_rows,
    }
    if signs.any():
        parameters["monotone_constraints"] = signs.astype(int).tolist()
    matrix, origins = _anchor_zeros(matrix, numeric)
    rows = lightgbm.Dataset(
        matrix,
        residuals[origins],
        weight=row_weights(expected)[origins] if sample.logarithmic else None,
        categorical_feature=[*known],
        params=parameters,
    )
    checks = []
    callbacks: list[Callable[..., None]] = [lambda _: on_tree()]
    if stop_on is not None:
        unseen = recode(stop_on.matrix[:, -len(features) :], known)
        checks.append(rows.create_valid(unseen, stop_on.target - trend.predict(unseen)))
        callbacks.append(
            lightgbm.early_stopping(_EARLY_STOPPING_ROUNDS, verbose=False, min_delta=typical / 300)
        )
    booster = lightgbm.train(
        parameters, rows, settings.trees, checks, callbacks=callbacks, keep_training_booster=True
    )
    label_counts = {column: len(codes) for column, codes in known.items()}
    blueprint = trees_of(booster.model_to_string(), len(features), label_counts)
    blueprint.intercept += trend.intercept
    blueprint.terms = [*trend.lines(), *trend.tables()]
    return Regressor(features, known, blueprint)


def _prior_effects(known: Known, width: int, teacher: Regressor | None) -> dict[int, Floats]:
    if teacher is None:
        return {column: np.zeros(len(codes) + 1) for column, codes in known.items()}
    priors, effects, skipped = {}, teacher.effects(), len(teacher.features) - width
    for column, codes in known.items():
        places = np.searchsorted(teacher.known[column + skipped], codes)
        priors[column] = effects[column + skipped][np.r_[0, places + 1]]
    return priors


def _fit_trend(
    matrix: Floats,
    target: Floats,
    numeric: Sequence[int],
    priors: Mapping[int, Floats],
    penalty: float,
    signs: Floats,
) -> Additive:
    def huber(errors: Floats) -> Floats:
        width = _TREND_HUBER_WIDTH * np.abs(errors).mean()
        return np.asarray(np.clip(errors, -width, width))

    count = min(2 + len(matrix) // _ROWS_PER_PIECE, _MAX_PIECES // max(len(numeric), 1))
    shares = np.linspace(_CLIPPED_SHARE, 1 - _CLIPPED_SHARE, np.clip(count, 1, 4) + 1)
    pieces = Pieces.between(matrix, numeric, shares.tolist())
    return fit_additive(
        matrix, target, pieces, priors, huber, penalties=(0.1, penalty), sweeps=_SWEEPS, signs=signs
    )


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


def row_weights(log_trend: Floats) -> Floats:
    """Row weights, halfway between caring for relative error and for error in money.

    They follow the expected price: the true one would tilt predictions upward.
    """
    weights = np.exp(np.clip((log_trend - log_trend.mean()) / 2, -2, 2))
    return np.asarray(weights / weights.mean())
