"""From a log to a calibrated forecaster."""

from dataclasses import dataclass

import numpy as np
from sklearn.linear_model import LogisticRegression

from hotset_core.errors import InvalidArgumentError
from hotset_offline.forecast_training import classic, labelling
from hotset_offline.forecast_training.labelling import LabelledWindows
from hotset_offline.forecast_training.log import Log
from hotset_offline.forecast_training.spec import NEURAL, ForecasterSpec, Progress, require
from hotset_server.forecast.forecaster import Forecaster

_CHECK_SHARE = 0.2
_FEWEST_OF_A_CLASS = 5


@dataclass(frozen=True, slots=True)
class TrainingSplit:
    """Examples to fit on, and later ones on which to stop early and calibrate."""

    fit: LabelledWindows
    check: LabelledWindows
    until: float


def training_split(log: Log, spec: ForecasterSpec, end: int) -> TrainingSplit:
    """What the buckets before `end` have to teach. No window or label reaches past it."""
    cut = split(log, end, _CHECK_SHARE)
    return TrainingSplit(
        usable(log, spec, range(cut), spec.max_examples, "training"),
        usable(log, spec, range(cut, end), spec.max_examples // 4, "validation"),
        log.start + end * spec.window.bucket,
    )


def split(log: Log, end: int, share: float) -> int:
    """Where the last `share` of the time before `end` begins, counting only buckets with rows."""
    active = np.flatnonzero(log.active[:end])
    kept = round(len(active) * (1 - share))
    return int(active[kept]) if kept < len(active) else end


def usable(
    log: Log, spec: ForecasterSpec, period: range, most: int, purpose: str
) -> LabelledWindows:
    """A sample of the period's examples, or an error that says why there are too few."""
    found = labelling.sample(log, spec.window, period, most, spec.seed)
    requested = int(found.labels.sum())
    if min(requested, len(found) - requested) >= _FEWEST_OF_A_CLASS:
        return found
    gaps = len(log) - int(log.logged(spec.window).sum())
    advice = "record for longer, or use a shorter --bucket"
    if 2 * gaps > len(log):
        advice = "use a longer --bucket or, if they were only quiet, --empty-buckets zero"
    raise InvalidArgumentError(
        f"too little to learn from: the {purpose} period has {requested:,} windows followed by a "
        f"request and {len(found) - requested:,} not, and needs {_FEWEST_OF_A_CLASS} of each. The "
        f"log spans {len(log):,} buckets of {spec.window.bucket:,} s, and {gaps:,} are gaps; "
        f"{advice}"
    )


def train(
    examples: TrainingSplit, spec: ForecasterSpec, progress: Progress = lambda _: None
) -> Forecaster:
    require(spec.model)
    if spec.model in NEURAL:
        from hotset_offline.forecast_training.neural import fit
    else:
        fit = classic.FITTERS[spec.model]
    weights = fit(spec, examples.fit, examples.check, progress)
    calibration = _calibrate(Forecaster(spec.model, spec.window, weights), examples.check)
    return Forecaster(spec.model, spec.window, weights, calibration, examples.until)


def _calibrate(forecaster: Forecaster, check: LabelledWindows) -> tuple[float, float]:
    """Platt's scaling. The weighted loss overstates chances, and prefetching needs true ones."""
    line = LogisticRegression().fit(forecaster.scores(check.counts)[:, None], check.labels)
    return float(line.coef_[0, 0]), float(line.intercept_[0])
