"""Models fitted on most rows, whose errors on the rest set intervals and measure accuracy."""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property

import numpy as np

from hotset_core.batch import Floats, Rows, Texts, group_rows
from hotset_core.keys import GLOBAL
from hotset_offline.training.dataset import Dataset
from hotset_offline.training.distiller import MAX_GLOBAL_TREES, Distiller
from hotset_offline.training.fitting import Regressor
from hotset_offline.training.intervals import Intervals, error_sizes
from hotset_offline.training.report import Accuracy
from hotset_offline.training.segments import answered_by, depth_of


class Holdout:
    """Holds out a tenth of the rows to calibrate on, and another tenth to measure on."""

    def __init__(
        self,
        dataset: Dataset,
        segments: Mapping[str, Rows],
        models: Collection[str],
        seed: int,
        on_tree: Callable[[], None],
    ) -> None:
        """Fits the global model. Each key of `pending` must then be given to `measure`."""
        self._dataset = dataset
        calibration, test = _hold_out(dataset, seed)
        self._rows = np.concatenate([calibration, test])
        self._calibration, self._test = np.split(np.arange(len(self._rows)), [len(calibration)])
        usable = np.ones(len(dataset), np.bool_)
        usable[self._rows] = False
        self._distiller = Distiller(dataset, segments, usable, seed)
        self.teacher = self._distiller.fit_global(MAX_GLOBAL_TREES, on_tree, stop_on=calibration)

        self._global_errors = self._errors(self.teacher, self._rows)
        self._segment_errors = self._global_errors.copy()
        fitted = {key for key in models if self._distiller.can_fit(key)}
        self._models = answered_by(dataset.keys[self._rows], fitted)
        groups = group_rows(self._models.codes, len(self._models.labels))
        self.pending = dict(zip(self._models.labels, groups, strict=True))
        self.pending.pop(GLOBAL, None)

    @property
    def rows_measured(self) -> int:
        return len(self._test)

    def measure(self, key: str, on_tree: Callable[[], None]) -> None:
        model, places = self._distiller.fit_segment(key, self.teacher, on_tree), self.pending[key]
        self._segment_errors[places] = self._errors(model, self._rows[places])

    def intervals(self) -> Intervals:
        """For the published models. Once accuracy is measured, its rows can calibrate too."""
        return self._intervals(np.arange(len(self._rows)))

    def per_segment(self) -> Accuracy:
        return self._accuracy(
            self._segment_errors, self._models, self._intervals(self._calibration)
        )

    def single_global(self) -> Accuracy:
        models, errors = Texts.of([GLOBAL] * len(self._rows)), self._global_errors
        scale = float(error_sizes(errors[self._calibration]).mean())
        intervals = Intervals(errors[self._calibration], models[self._calibration], lambda _: scale)
        return self._accuracy(errors, models, intervals)

    def _intervals(self, places: Rows) -> Intervals:
        priors = [float(error_sizes(errors[places]).mean()) for errors in self._errors_by_depth]
        return Intervals(
            self._segment_errors[places], self._models[places], lambda key: priors[depth_of(key)]
        )

    @cached_property
    def _errors_by_depth(self) -> list[Floats]:
        """The global model's errors when it is told only 0, 1, 2... parts of each key.

        A model at that level knows as little when it answers for a segment that it never saw.
        """
        matrix, depth = self._dataset.matrix[self._rows], self._dataset.depth
        errors = [self._global_errors]
        for part in reversed(range(depth)):
            matrix[:, part] = np.nan
            errors.insert(0, self._dataset.target[self._rows] - self.teacher.predict(matrix))
        return errors

    def _errors(self, model: Regressor, rows: Rows) -> Floats:
        return self._dataset.target[rows] - model.predict(self._dataset.matrix[rows])

    def _accuracy(self, errors: Floats, models: Texts, intervals: Intervals) -> Accuracy:
        errors, target = errors[self._test], self._dataset.target[self._rows[self._test]]
        true = self._dataset.unscaled(target)
        misses = np.abs(self._dataset.unscaled(target - errors) - true)
        shares = np.divide(misses, np.abs(true), out=np.full(len(true), np.inf), where=true != 0)
        return Accuracy(
            mae=float(misses.mean()),
            median_relative_error=float(np.median(shares)),
            coverage=intervals.coverage(errors, models[self._test]),
        )


def _hold_out(dataset: Dataset, seed: int) -> tuple[Rows, Rows]:
    """Duplicates stay together, or a model would be tested on rows that it has learned."""
    distinct = dataset.distinct()
    count = int(distinct[-1]) + 1
    # A small table gives up to a fifth for each, since quantiles of a handful mean little.
    share = max(count // 10, min(count // 5, 200))
    lot = np.random.default_rng(seed).permutation(count)[distinct] // share
    return np.flatnonzero(lot == 0), np.flatnonzero(lot == 1)
