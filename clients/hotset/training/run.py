"""A training run: read, rehearse, fit on every row, publish."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import count
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from hotset.tables import ReadOptions, open_table
from hotset.training.crew import Crew
from hotset.training.examples import Examples, read_examples
from hotset.training.family import MOST_GLOBAL_TREES, Family
from hotset.training.report import Report
from hotset.training.segments import depth_of, rows_by_segment
from hotset.training.trial import Trial
from hotset_store.columns import Rows
from hotset_store.keys import GLOBAL
from hotset_store.model import Artifact
from hotset_store.source import Release
from hotset_store.store import Store, open_store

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
        examples, reading = read_examples(table, segment_by, target, features, ignore, bounds)
    shelf = open_store(store, create=True)
    shelf.set_segment_by(reading.segment_by)
    earlier = set(shelf.keys())

    segments = rows_by_segment(examples.keys)
    models = [key for key, rows in segments.items() if len(rows) >= min_rows or key == GLOBAL]
    with threadpool_limits(1, "blas"), Crew(jobs) as crew:
        trial, releases = _fit(examples, segments, models, shelf, crew, seed, on_progress)

    left_over = earlier.difference(models)
    retired = left_over if retire_absent else left_over.intersection(segments)
    if retired:
        shelf.remove(*retired)
    finest = {key for key in segments if depth_of(key) == examples.depth}
    return Report(
        **vars(reading),
        models=len(releases),
        model_bytes=sum(release.size for release in releases),
        largest_model_bytes=max(release.size for release in releases),
        segments=len(finest),
        thin_segments=len(finest.difference(models)),
        rows_held_out=trial.rows_measured,
        per_segment=trial.per_segment(),
        single_global=trial.single_global(),
        retired=sorted(retired),
        stale=sorted(left_over - retired),
    )


def _fit(
    examples: Examples,
    segments: Mapping[str, Rows],
    models: Sequence[str],
    shelf: Store,
    crew: Crew,
    seed: int,
    on_progress: Progress,
) -> tuple[Trial, list[Release]]:
    def tracked(stage: str, results: Iterable[_T], total: int) -> Iterator[_T]:
        for done, result in enumerate(results, start=1):
            on_progress(stage, done, total)
            yield result

    trees = count(1)
    trial = Trial(
        examples,
        segments,
        models,
        seed,
        lambda: on_progress("Fitting the global model", next(trees), MOST_GLOBAL_TREES),
    )
    family = Family(examples, segments, np.ones(len(examples), np.bool_), seed)
    pending = crew.start(lambda: family.fit_global(trial.teacher.trees, crew.checkpoint))
    answers = crew.map(lambda key: trial.answer(key, crew.checkpoint), trial.questions)
    for _ in tracked("Measuring on held-out rows", answers, len(trial.questions)):
        pass
    teacher, intervals = pending.result(), trial.intervals()

    def finish(key: str) -> tuple[str, Artifact]:
        model = teacher if key == GLOBAL else family.fit_segment(key, teacher, crew.checkpoint)
        interval = intervals.of(key)
        return key, model.pack(examples.categories, interval, logarithmic=examples.logarithmic)

    finished = tracked("Training on all rows", crew.map(finish, models), len(models))
    return trial, shelf.publish_many(finished)
