"""A training run: read, measure on held-out rows, fit on every row, publish."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import count
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from hotset_core.batch import Rows
from hotset_core.keys import GLOBAL
from hotset_offline.tables import ReadOptions, open_table
from hotset_offline.training.dataset import Dataset, read_examples
from hotset_offline.training.distiller import MAX_GLOBAL_TREES, Distiller
from hotset_offline.training.holdout import Holdout
from hotset_offline.training.pool import TrainingPool
from hotset_offline.training.report import Report
from hotset_offline.training.segments import depth_of, rows_by_segment
from hotset_store.model.interface import Artifact
from hotset_store.source import ModelVersion
from hotset_store.versioned import Store, open_store

_T = TypeVar("_T")

Progress = Callable[[str, int, int], None]
"""Told the stage, how much of it is done, and out of how much."""


def train(
    paths: Sequence[str | os.PathLike[str]],
    *,
    segment_by: Sequence[str],
    target: str,
    store: str | os.PathLike[str],
    features: Sequence[str] = (),
    ignore: Sequence[str] = (),
    min_rows: int = 30,
    min_target: float | None = None,
    max_target: float | None = None,
    retire_absent: bool = False,
    jobs: int | None = None,
    seed: int = 0,
    read_options: ReadOptions | None = None,
    on_progress: Progress = lambda stage, done, total: None,
) -> Report:
    """Publish a global model, and one for each segment and parent with `min_rows` rows."""
    on_progress("Reading", 0, 1)
    with open_table(paths, read_options) as table:
        bounds = (min_target, max_target)
        dataset, reading = read_examples(table, segment_by, target, features, ignore, bounds)
    destination = open_store(store, create=True)
    destination.set_segment_by(reading.segment_by)
    earlier = set(destination.keys())

    segments = rows_by_segment(dataset.keys)
    models = [key for key, rows in segments.items() if len(rows) >= min_rows or key == GLOBAL]
    with threadpool_limits(1, "blas"), TrainingPool(jobs) as pool:
        holdout, model_versions = _fit(
            dataset, segments, models, destination, pool, seed, on_progress
        )

    left_over = earlier.difference(models)
    retired = left_over if retire_absent else left_over.intersection(segments)
    if retired:
        destination.remove(*retired)
    finest = {key for key in segments if depth_of(key) == dataset.depth}
    return Report(
        **vars(reading),
        models=len(model_versions),
        model_bytes=sum(model_version.size for model_version in model_versions),
        largest_model_bytes=max(model_version.size for model_version in model_versions),
        segments=len(finest),
        thin_segments=len(finest.difference(models)),
        rows_held_out=holdout.rows_measured,
        per_segment=holdout.per_segment(),
        single_global=holdout.single_global(),
        retired=sorted(retired),
        stale=sorted(left_over - retired),
    )


def _fit(
    dataset: Dataset,
    segments: Mapping[str, Rows],
    models: Sequence[str],
    destination: Store,
    pool: TrainingPool,
    seed: int,
    on_progress: Progress,
) -> tuple[Holdout, list[ModelVersion]]:
    def tracked(stage: str, results: Iterable[_T], total: int) -> Iterator[_T]:
        for done, result in enumerate(results, start=1):
            on_progress(stage, done, total)
            yield result

    trees = count(1)
    holdout = Holdout(
        dataset,
        segments,
        models,
        seed,
        lambda: on_progress("Fitting the global model", next(trees), MAX_GLOBAL_TREES),
    )
    distiller = Distiller(dataset, segments, np.ones(len(dataset), np.bool_), seed)
    pending = pool.start(lambda: distiller.fit_global(holdout.teacher.trees, pool.checkpoint))
    answers = pool.map(lambda key: holdout.measure(key, pool.checkpoint), holdout.pending)
    for _ in tracked("Measuring on held-out rows", answers, len(holdout.pending)):
        pass
    teacher, intervals = pending.result(), holdout.intervals()

    def finish(key: str) -> tuple[str, Artifact]:
        model = teacher if key == GLOBAL else distiller.fit_segment(key, teacher, pool.checkpoint)
        interval = intervals.of(key)
        return key, model.pack(dataset.categories, interval, logarithmic=dataset.logarithmic)

    finished = tracked("Training on all rows", pool.map(finish, models), len(models))
    return holdout, destination.publish_many(finished)
