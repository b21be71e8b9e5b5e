"""Fits a global model, and then a model for each segment that also learns from the global one.

A segment's own rows are few, and cover few of the cars that it will be asked about. So its model
also learns from synthetic rows that resemble them, labelled by the global model (distillation, with
rows mixed as in MUNGE: Bucila, Caruana and Niculescu-Mizil, 2006).
"""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats, Rows
from hotset_core.keys import GLOBAL, lineage
from hotset_offline.training.dataset import Dataset
from hotset_offline.training.fitting import Constraint, Sample, TreeSettings, fit
from hotset_offline.training.regressor import Regressor
from hotset_offline.training.segments import depth_of

MAX_GLOBAL_TREES = 700

_CELLS_FROM_SEGMENT = 0.4
_CELLS_FROM_PARENT = 0.08
_ROWS_WITH_GAPS = 0.08
_RARE_ROWS = 3
_FAR_OFF = 8
_TYPICAL_ROWS = 500


def _global_settings(rows: int, trees: int) -> TreeSettings:
    leaves, leaf_rows = np.clip(rows**0.5 / 4, 6, 48), np.clip(rows / 20, 2, 10)
    return TreeSettings(
        trees,
        int(leaves),
        int(leaf_rows),
        learning_rate=0.14,
        huber_width=1.4,
        feature_share=0.6,
        bins=255,
        category_rows=7,
    )


def _segment_settings(rows: int) -> TreeSettings:
    """A few quick trees for a thin segment; more, larger and more cautious ones as rows grow."""
    root = rows**0.5
    trees, leaves = np.clip(min(5 * root - 12, 4 * root + 24), 12, 400), min(10 + root / 5, 32)
    rate = float(np.clip(0.37 - root / 190, 0.13, 0.33))
    return TreeSettings(int(trees), int(leaves), 3, rate, huber_width=2.6)


def _rows_to_borrow(rows: int) -> int:
    """Synthetic rows outnumber a small segment's own rows, but not a large one's."""
    return int(450 + min(1.2 * rows, 950 + rows / 4))


@dataclass(frozen=True, slots=True)
class Distiller:
    """Fits the global model and the segments' models on one subset of a dataset's rows."""

    dataset: Dataset
    segments: Mapping[str, Rows]
    usable: NDArray[np.bool_]
    """The rows that its models may see."""
    seed: int
    constraints: Mapping[str, Constraint]

    def fit_global(
        self, trees: int, on_tree: Callable[[], None], stop_on: Rows | None = None
    ) -> Regressor:
        rows, random = self.rows(GLOBAL), self.random(GLOBAL)
        copies = random.choice(rows, int(_ROWS_WITH_GAPS * len(rows)))
        sample = self.sample(np.concatenate([rows, copies]))
        self._make_gaps(sample.matrix[len(rows) :], 0, random)
        settings = _global_settings(len(rows), trees)
        check = None if stop_on is None else self.sample(stop_on)
        model = fit(
            sample,
            self.dataset.features,
            settings,
            self.seed,
            on_tree,
            constraints=self.constraints,
            stop_on=check,
        )
        return self._trust_rare_segments(model)

    def _trust_rare_segments(self, model: Regressor) -> Regressor:
        """Move each very rare segment that the model is far off on, until it is only near.

        The losses take the table's one supercar for an outlier, and price it as any other car.
        """
        dataset, rows, column = self.dataset, self.rows(GLOBAL), self.dataset.depth - 1

        def errors(some: Rows) -> Floats:
            return dataset.target[some] - model.predict(dataset.matrix[some])

        near = _FAR_OFF * np.median(np.abs(errors(rows[:: 1 + len(rows) // _TYPICAL_ROWS])))
        rows = rows[~np.isnan(dataset.matrix[rows, column])]
        codes = np.searchsorted(model.known[column], dataset.matrix[rows, column])
        counts = np.bincount(codes, minlength=len(model.known[column]))
        rare = counts[codes] <= _RARE_ROWS
        means = np.bincount(codes[rare], errors(rows[rare]), len(counts)) / np.maximum(counts, 1)
        return model.shifted(column, means - np.clip(means, -near, near))

    def fit_segment(self, key: str, teacher: Regressor, on_tree: Callable[[], None]) -> Regressor:
        rows, depth = self.rows(key), depth_of(key)
        own, borrowed = self.sample(rows), self._borrow(key, rows)
        target = np.append(own.target, teacher.predict(borrowed))
        sample = Sample(np.vstack([own.matrix, borrowed]), target, own.logarithmic)
        settings = _segment_settings(len(rows))
        return fit(
            sample,
            self.dataset.features[depth:],
            settings,
            self.seed,
            on_tree,
            constraints=self.constraints,
            teacher=teacher,
        )

    def examples(self, key: str, count: int) -> Floats:
        """At most that many of the segment's rows, picked at random."""
        rows: Rows = self.random(key).permutation(self.rows(key))[:count]
        return self.dataset.matrix[rows]

    def _borrow(self, key: str, rows: Rows) -> Floats:
        """The segment's rows with some cells swapped among them, or with its parent's."""
        matrix, random = self.dataset.matrix, self.random(key)
        count = _rows_to_borrow(len(rows))
        made: Floats = matrix[random.choice(rows, count)]
        dice = random.random(made.shape)
        dice[:, : self.dataset.depth] = 1
        for donors, share in (
            (rows, _CELLS_FROM_PARENT + _CELLS_FROM_SEGMENT),
            (self.rows(lineage(key)[1]), _CELLS_FROM_PARENT),
        ):
            np.copyto(made, matrix[random.choice(donors, count)], where=dice < share)
        self._make_gaps(made[: int(_ROWS_WITH_GAPS * count)], depth_of(key), random)
        return made

    def _make_gaps(self, matrix: Floats, first: int, random: np.random.Generator) -> None:
        """Blank one cell of each row from column `first` on; in the key, all later parts too.

        Trees that never met a null take it for zero, and ones that never met an unknown segment
        take it for an arbitrary known one.
        """
        columns = np.arange(matrix.shape[1])
        gap = random.integers(first, len(columns), len(matrix))[:, None]
        matrix[(columns == gap) | ((gap < columns) & (columns < self.dataset.depth))] = np.nan

    def rows(self, key: str) -> Rows:
        """The segment's usable rows."""
        rows = self.segments[key]
        return rows[self.usable[rows]]

    def sample(self, rows: Rows) -> Sample:
        dataset = self.dataset
        return Sample(dataset.matrix[rows], dataset.target[rows], dataset.logarithmic)

    def random(self, key: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, zlib.crc32(key.encode())])
