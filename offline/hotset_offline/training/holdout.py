"""Models fitted on most rows, whose errors on the rest set intervals and measure accuracy."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats, Rows, Texts, group_rows
from hotset_core.keys import GLOBAL, lineage
from hotset_offline.training import gaps
from hotset_offline.training.dataset import Dataset
from hotset_offline.training.distiller import MAX_GLOBAL_TREES, Distiller
from hotset_offline.training.effects import reliance
from hotset_offline.training.intervals import Intervals, Predictions
from hotset_offline.training.regressor import Regressor
from hotset_offline.training.report import Accuracy
from hotset_offline.training.segments import answered_by
from hotset_offline.training.selection import losing_segments, trees_needed

_RANKING_ROWS = 500
_MAX_BYTES_OF_COPIES = 2**27
"""In the store. In memory the copies share one model."""
_LABEL_BYTES = 16
_FEW_ANSWERED = 0.05
_COST_IN_TEACHING, _COST_IN_ANSWERING = 0.005, 0.02
"""The share that losing its last trees may add to a large global model's error: as it labels rows
for the segments' models, which is slow; and as it is published, if it answers few rows."""


class Split(NamedTuple):
    """A dataset's rows in three parts."""

    fitted: Rows
    calibration: Rows
    test: Rows


def split_rows(dataset: Dataset, seed: int) -> Split:
    """Duplicates stay together, or a model would be tested on rows that it has learned."""
    distinct = dataset.distinct()
    count = int(distinct[-1]) + 1
    # A small table gives up to a fifth for each, since quantiles of a handful mean little.
    share = max(count // 10, min(count // 5, 200))
    lot = np.random.default_rng(seed).permutation(count)[distinct] // share
    return Split(np.flatnonzero(lot > 1), np.flatnonzero(lot == 0), np.flatnonzero(lot == 1))


@dataclass(frozen=True, slots=True)
class Tested:
    """The test rows' true and predicted values in the target's units, and which were covered."""

    rows: Rows
    true: Floats
    predicted: Floats
    covered: NDArray[np.bool_]

    def accuracy(self, places: Rows | slice = slice(None)) -> Accuracy:
        true = self.true[places]
        misses = np.abs(self.predicted[places] - true)
        shares = np.divide(misses, np.abs(true), out=np.full(len(true), np.inf), where=true != 0)
        return Accuracy(
            mae=float(misses.mean()),
            median_relative_error=float(np.median(shares)),
            coverage=float(self.covered[places].mean()),
        )


@dataclass(frozen=True, slots=True)
class Findings:
    """What the held-out rows decided and measured."""

    copied: set[str]
    """Segments whose own model lost to the global one, and that get a copy of it."""
    omitted: set[str]
    """Those that lost and get no model, since the copies would be too large."""
    global_trees: int
    """How many of the global model's trees to publish."""
    intervals: Intervals
    per_segment: Tested
    single_global: Tested


class Holdout:
    """Fits every model without the calibration and test rows, and predicts those."""

    def __init__(
        self,
        distiller: Distiller,
        split: Split,
        models: Collection[str],
        on_tree: Callable[[], None],
    ) -> None:
        """Fits the global model. Each key of `pending` must then be given to `measure`."""
        dataset = self._dataset = distiller.dataset
        usable = np.zeros(len(dataset), np.bool_)
        usable[split.fitted] = True
        self._distiller, self._models = replace(distiller, usable=usable), models
        whole = self._distiller.fit_global(MAX_GLOBAL_TREES, on_tree, split.calibration)
        costs = _COST_IN_TEACHING, _COST_IN_ANSWERING
        calibration = self._distiller.sample(split.calibration)
        self.trees, self._fewest_trees = trees_needed(whole, calibration, costs)
        self._teacher = whole.first(self.trees)
        examples = self._distiller.examples(GLOBAL, _RANKING_ROWS)
        moves = reliance(self._teacher, examples, [[at] for at in range(len(dataset.features))])
        self.ranking: list[int] = np.argsort(-moves, kind="stable").tolist()
        """The table's columns, those that the global model relies on most first."""

        rows = np.concatenate([split.calibration, split.test])
        self._is_test = np.arange(len(rows)) >= len(split.calibration)
        self._single = Predictions(rows, Texts.of([GLOBAL] * len(rows)), *np.empty((3, len(rows))))
        self._predict(GLOBAL, self._teacher, self._single, np.arange(len(rows)))

        fitted = {key for key in models if len(self._distiller.rows(key))}
        self._answers = answered_by(dataset.keys, fitted)
        self._own = replace(self._single[np.arange(len(rows))], models=self._answers[rows])
        self.pending = _places(self._own.models)

    def measure(self, key: str, on_tree: Callable[[], None]) -> None:
        model = self._distiller.fit_segment(key, self._teacher, on_tree)
        self._predict(key, model, self._own, self.pending[key])

    def conclude(self) -> Findings:
        losers, omitted = self._losers(), set()
        labels = sum(map(len, self._dataset.categories.values()))
        if len(losers) * (self._teacher.nbytes + _LABEL_BYTES * labels) > _MAX_BYTES_OF_COPIES:
            # They can only fall back to the global model if their parents have none either.
            losers = omitted = {parent for key in losers for parent in lineage(key)} - {GLOBAL}
        answering = Texts.of(GLOBAL if key in losers else key for key in self._own.models.labels)
        own = replace(self._own, models=answering[self._own.models.codes.astype(np.intp)])
        places = np.flatnonzero(np.equal(own.models.labels, GLOBAL)[own.models.codes])
        trees = self._fewest_trees if len(places) <= _FEW_ANSWERED * len(own.rows) else self.trees
        self._predict(GLOBAL, self._teacher.first(trees), own, places)
        # Once accuracy is measured, its rows can calibrate the published models too.
        intervals = Intervals(self._dataset, own, self.ranking)
        tested = self._test(own), self._test(self._single)
        return Findings(losers - omitted, omitted, trees, intervals, *tested)

    def _predict(self, key: str, model: Regressor, into: Predictions, places: Rows) -> None:
        inputs = model.inputs(self._dataset.matrix[into.rows[places]])
        into.values[places] = model.predict_inputs(inputs)
        into.centres[places] = self._dataset.target[self._distiller.rows(key)].mean()
        if np.isnan(inputs).any():
            examples = self._distiller.examples(key, gaps.EXAMPLES)
            into.gaps[places] = gaps.measure_gaps(model, examples, self.ranking).squared_widths(
                inputs
            )
        else:
            into.gaps[places] = 0

    def _losers(self) -> set[str]:
        unscaled = self._dataset.unscaled
        true = unscaled(self._dataset.target[self._own.rows])
        own, single = (np.abs(unscaled(each.values) - true) for each in (self._own, self._single))
        sizes = {key: len(rows) for key, rows in _places(self._answers).items()}
        losers = losing_segments(self.pending, sizes, own, single, self._is_test)
        # A model that answers none of the table's rows, such as most parents, goes with the
        # majority of the rows under it, or of all rows.
        votes: Counter[str] = Counter()
        for key, size in sizes.items():
            votes.update(dict.fromkeys(lineage(key), size if key in losers else -size))
        idle = set(self._models).difference(sizes, [GLOBAL])
        return losers | {key for key in idle if votes.get(key, votes[GLOBAL]) > 0}

    def _test(self, predictions: Predictions) -> Tested:
        calibration, test = (predictions[np.flatnonzero(self._is_test == t)] for t in (False, True))
        covered = Intervals(self._dataset, calibration, self.ranking).cover(test)
        unscaled = self._dataset.unscaled
        true = unscaled(self._dataset.target[test.rows])
        return Tested(test.rows, true, unscaled(test.values), covered)


def _places(models: Texts) -> Mapping[str, Rows]:
    """The rows that each model answers, but for the global one."""
    groups = zip(models.labels, group_rows(models.codes, len(models.labels)), strict=True)
    return {key: rows for key, rows in groups if key != GLOBAL}
