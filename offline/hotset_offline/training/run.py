"""A training run: read a table, fit its models, and commit them as one checked release."""

import os
from collections.abc import Sequence

from threadpoolctl import threadpool_limits

from hotset_core.keys import GLOBAL
from hotset_offline.releases import Sample, live_features, review
from hotset_offline.tables import ReadOptions, open_table
from hotset_offline.training import record
from hotset_offline.training.dataset import read_examples
from hotset_offline.training.directions import asked_signs
from hotset_offline.training.models import Models, Progress
from hotset_offline.training.plots import plots
from hotset_offline.training.pool import TrainingPool
from hotset_offline.training.report import Report
from hotset_offline.training.segments import depth_of, rows_by_segment
from hotset_store.versioned import InputFile, Summary, open_store


def train(
    paths: Sequence[str | os.PathLike[str]],
    *,
    segment_by: Sequence[str],
    target: str,
    store: str | os.PathLike[str],
    features: Sequence[str] = (),
    ignore: Sequence[str] = (),
    numeric: Sequence[str] = (),
    categorical: Sequence[str] = (),
    increasing: Sequence[str] = (),
    decreasing: Sequence[str] = (),
    unconstrained: bool = False,
    min_rows: int = 30,
    min_target: float | None = None,
    max_target: float | None = None,
    retire_absent: bool = False,
    stage: bool = False,
    force: bool = False,
    jobs: int | None = None,
    seed: int = 0,
    read_options: ReadOptions | None = None,
    on_progress: Progress = lambda stage, done, total: None,
) -> Report:
    """Publish a global model, and one for each segment and parent with `min_rows` rows.

    The arguments are `hotset train`'s flags. A release that fails its checks is stored but does
    not go live, and the report's `release.held` says why.
    """
    on_progress("Reading", 0, 1)
    with open_table(paths, read_options) as table:
        bounds = (min_target, max_target)
        dataset, reading = read_examples(
            table,
            segment_by,
            target,
            features,
            ignore,
            bounds,
            numeric=numeric,
            categorical=categorical,
        )
        signs = asked_signs(dataset.features, increasing, decreasing, table.find)
        sampled = record.sample_rows(dataset, seed)
        batch, targets = record.as_sent(table, dataset, sampled)
        ignored = {*map(table.find, ignore)}
        if features:
            ignored |= set(table.columns).difference(map(table.find, features))
        files = tuple(map(InputFile.of, paths))
    destination = open_store(store, create=True)
    destination.set_segment_by(reading.segment_by)
    dataset = record.with_optional_features(dataset, live_features(destination))

    segments = rows_by_segment(dataset.keys)
    sizes = {key: len(rows) for key, rows in segments.items()}
    candidates = [key for key, size in sizes.items() if size >= min_rows or key == GLOBAL]
    with destination.draft("train") as draft:
        with threadpool_limits(1, "blas"), TrainingPool(jobs) as pool:
            models = Models(
                dataset,
                segments,
                candidates,
                pool,
                on_progress,
                signs=signs,
                search=not unconstrained,
                seed=seed,
            )
            for key, artifact in models.artifacts():
                draft.add(key, artifact)
        left_over = set(destination.keys()).difference(models.keys)
        retired = left_over if retire_absent else left_over.intersection(segments)
        draft.retire(*sorted(retired))

        findings = models.findings
        figures = record.segment_figures(dataset, segments, models.keys, findings.per_segment)
        columns = record.feature_summaries(dataset, models.global_model, sampled, reading.features)
        summary = Summary(
            files,
            reading.target,
            columns,
            figures[GLOBAL],
            figures,
            target_unit=reading.target_unit,
        )
        sample = Sample(
            batch, targets, sizes, ignored.difference([reading.target, *reading.segment_by])
        )
        checked = review(destination, draft, summary, sample)
        release = draft.commit(summary, stage=stage, held=() if force else checked.reasons)

    finest = {key for key in segments if depth_of(key) == dataset.depth}
    importance = {column.name: column.importance for column in columns}
    return Report(
        **vars(reading),
        models=len(draft.versions),
        model_bytes=sum(version.size for version in draft.versions),
        largest_model_bytes=max(version.size for version in draft.versions),
        segments=len(finest),
        thin_segments=len(finest.difference(candidates)),
        rows_held_out=len(findings.per_segment.rows),
        per_segment=findings.per_segment.accuracy(),
        single_global=findings.single_global.accuracy(),
        retired=sorted(retired),
        stale=sorted(left_over - retired),
        global_copies=sorted(findings.copied),
        global_fallbacks=sorted(findings.omitted),
        directions=models.directions,
        importance=importance,
        optional_features=sorted({f.column or f.name for f in dataset.features if f.optional}),
        by_segment=figures,
        release=release,
        review=checked,
        plots=plots(dataset, models.global_model, findings.per_segment, sampled, importance),
    )
