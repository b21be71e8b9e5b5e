"""From a log to a calibrated forecaster."""

from dataclasses import dataclass

import numpy as np
from sklearn.linear_model import LogisticRegression

from hotset.forecasting import classic, examples
from hotset.forecasting.examples import Examples
from hotset.forecasting.log import Log
from hotset.forecasting.recipe import NEURAL, Progress, Recipe, require
from hotset_server.forecast.forecaster import Forecaster
from hotset_store.errors import InvalidArgumentError

_CHECK_SHARE = 0.2
_FEWEST_OF_A_CLASS = 5


@dataclass(frozen=True, slots=True)
class Lessons:
    """Examples to fit on, and later ones on which to stop early and calibrate."""

    fit: Examples
    check: Examples
    until: float


def lessons(log: Log, recipe: Recipe, end: int) -> Lessons:
    """What the buckets before `end` have to teach. No window or label reaches past it."""
    cut = split(log, end, _CHECK_SHARE)
    return Lessons(
        usable(log, recipe, range(cut), recipe.max_examples, "training"),
        usable(log, recipe, range(cut, end), recipe.max_examples // 4, "validation"),
        log.start + end * recipe.window.bucket,
    )


def split(log: Log, end: int, share: float) -> int:
    """Where the last `share` of the time before `end` begins, counting only buckets with rows."""
    active = np.flatnonzero(log.active[:end])
    kept = round(len(active) * (1 - share))
    return int(active[kept]) if kept < len(active) else end


def usable(log: Log, recipe: Recipe, period: range, most: int, purpose: str) -> Examples:
    """A sample of the period's examples, or an error that says why there are too few."""
    found = examples.sample(log, recipe.window, period, most, recipe.seed)
    requested = int(found.labels.sum())
    if min(requested, len(found) - requested) >= _FEWEST_OF_A_CLASS:
        return found
    gaps = len(log) - int(log.logged(recipe.window).sum())
    advice = "record for longer, or use a shorter --bucket"
    if 2 * gaps > len(log):
        advice = "use a longer --bucket or, if they were only quiet, --empty-buckets zero"
    raise InvalidArgumentError(
        f"too little to learn from: the {purpose} period has {requested:,} windows followed by a "
        f"request and {len(found) - requested:,} not, and needs {_FEWEST_OF_A_CLASS} of each. The "
        f"log spans {len(log):,} buckets of {recipe.window.bucket:,} s, and {gaps:,} are gaps; "
        f"{advice}"
    )


def train(taught: Lessons, recipe: Recipe, progress: Progress = lambda _: None) -> Forecaster:
    require(recipe.model)
    if recipe.model in NEURAL:
        from hotset.forecasting.neural import fit
    else:
        fit = classic.FITTERS[recipe.model]
    weights = fit(recipe, taught.fit, taught.check, progress)
    calibration = _calibrate(Forecaster(recipe.model, recipe.window, weights), taught.check)
    return Forecaster(recipe.model, recipe.window, weights, calibration, taught.until)


def _calibrate(forecaster: Forecaster, check: Examples) -> tuple[float, float]:
    """Platt's scaling. The weighted loss overstates chances, and prefetching needs true ones."""
    line = LogisticRegression().fit(forecaster.scores(check.counts)[:, None], check.labels)
    return float(line.coef_[0, 0]), float(line.intercept_[0])
