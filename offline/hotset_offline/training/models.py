"""Fits a run's models: first without the held-out rows to measure them, then on every row."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import count
from typing import TypeVar

import numpy as np

from hotset_core.batch import Rows
from hotset_core.keys import GLOBAL
from hotset_offline.training.dataset import Dataset
from hotset_offline.training.directions import choose_directions
from hotset_offline.training.distiller import MAX_GLOBAL_TREES, Distiller
from hotset_offline.training.holdout import Holdout, split_rows
from hotset_offline.training.packing import Packer
from hotset_offline.training.pool import TrainingPool
from hotset_store.model.interface import Artifact

_T = TypeVar("_T")

Progress = Callable[[str, int, int], None]
"""Told the stage, how much of it is done, and out of how much."""


class Models:
    """The models of one run. Making it fits the global one; `artifacts` fits the others."""

    def __init__(
        self,
        dataset: Dataset,
        segments: Mapping[str, Rows],
        candidates: Sequence[str],
        pool: TrainingPool,
        on_progress: Progress,
        *,
        signs: Mapping[str, int],
        search: bool,
        seed: int,
    ) -> None:
        """`signs` are the directions asked for; with `search`, others are looked for too."""
        self._pool, self._on_progress = pool, on_progress
        split = split_rows(dataset, seed)
        on_progress("Finding directions", 0, 1)
        untested = np.concatenate([split.fitted, split.calibration])
        constraints, self.directions = choose_directions(
            dataset, untested, signs, pool, seed, search=search
        )

        every_row, trees = np.ones(len(dataset), np.bool_), count(1)
        self._distiller = Distiller(dataset, segments, every_row, seed, constraints)
        holdout = Holdout(
            self._distiller,
            split,
            candidates,
            lambda: on_progress("Fitting the global model", next(trees), MAX_GLOBAL_TREES),
        )
        refit = pool.start(lambda: self._distiller.fit_global(holdout.trees, pool.checkpoint))
        measured = pool.map(lambda key: holdout.measure(key, pool.checkpoint), holdout.pending)
        for _ in self._tracked("Measuring on held-out rows", measured, len(holdout.pending)):
            pass
        self.findings = holdout.conclude()
        self._teacher = refit.result()
        self.global_model = self._teacher.first(self.findings.global_trees)
        self.keys = [key for key in candidates if key not in self.findings.omitted]
        self._packer = Packer(self._distiller, self.findings.intervals, holdout.ranking)
        copied = bool(self.findings.copied)
        self._global_file = self._packer.pack(GLOBAL, self.global_model, copied=copied)

    def artifacts(self) -> Iterator[tuple[str, Artifact]]:
        finished = self._pool.map(self._finish, self.keys)
        return self._tracked("Training on all rows", finished, len(self.keys))

    def _finish(self, key: str) -> tuple[str, Artifact]:
        if key == GLOBAL or key in self.findings.copied:
            return key, self._global_file
        model = self._distiller.fit_segment(key, self._teacher, self._pool.checkpoint)
        return key, self._packer.pack(key, model)

    def _tracked(self, stage: str, results: Iterable[_T], total: int) -> Iterator[_T]:
        for done, result in enumerate(results, start=1):
            self._on_progress(stage, done, total)
            yield result
