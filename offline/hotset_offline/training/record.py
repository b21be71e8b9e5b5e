"""What a run hands to its release: the figures to record, and rows to check them on."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace

import numpy as np

from hotset_core.batch import Batch, Column, Floats, Rows
from hotset_core.schema import Feature
from hotset_offline.tables import Table
from hotset_offline.tables.values import categories
from hotset_offline.training.dataset import Dataset
from hotset_offline.training.effects import columns_sent, reliance
from hotset_offline.training.holdout import Tested
from hotset_offline.training.regressor import Regressor
from hotset_store.versioned import FeatureSummary, Figures

_SAMPLE_ROWS = 2000
_IMPORTANCE_ROWS = 1000


def with_optional_features(dataset: Dataset, live: Mapping[str, Feature] | None) -> Dataset:
    """Callers of the live release need not send what it did not require."""
    if live is None:
        return dataset

    def mark(feature: Feature) -> Feature:
        before = live.get(feature.column or feature.name)
        optional = feature.key_part is None and (before is None or before.optional)
        return replace(feature, optional=optional or feature.optional)

    return replace(dataset, features=tuple(map(mark, dataset.features)))


def sample_rows(dataset: Dataset, seed: int) -> Rows:
    """Some of the dataset's rows, in random order."""
    return np.random.default_rng([seed, 2]).permutation(len(dataset))[:_SAMPLE_ROWS]


def as_sent(table: Table, dataset: Dataset, rows: Rows) -> tuple[Batch, Floats]:
    """Those rows as a caller would send them, with all the table's columns, and their targets."""
    frame = table.read().frame[dataset.origins[rows]]
    columns: dict[str, Column] = {name: categories(frame[name]) for name in table.columns}
    for place, feature in enumerate(dataset.features):
        if feature.kind == "number" and not feature.column:
            columns[feature.name] = dataset.matrix[rows, place]
    return Batch(dataset.keys[rows], columns), dataset.unscaled(dataset.target[rows])


def feature_summaries(
    dataset: Dataset, model: Regressor, rows: Rows, kinds: Mapping[str, str]
) -> tuple[FeatureSummary, ...]:
    """Each column that callers send, the most important first. `rows` are in random order."""
    sent = columns_sent(dataset.features)
    moves = reliance(model, dataset.matrix[rows[:_IMPORTANCE_ROWS]], list(sent.values()))
    shares = (moves / (moves.sum() or 1)).tolist()
    filled = ~np.isnan(dataset.matrix)
    summaries = [
        FeatureSummary(name, kinds[name], share, float(filled[:, places].any(axis=1).mean()))
        for (name, places), share in zip(sent.items(), shares, strict=True)
    ]
    return tuple(sorted(summaries, key=lambda summary: -summary.importance))


def segment_figures(
    dataset: Dataset, segments: Mapping[str, Rows], keys: Iterable[str], tested: Tested
) -> dict[str, Figures]:
    """Each segment's figures, over all the rows under it, whichever model answers them."""
    place = np.full(len(dataset), -1)
    place[tested.rows] = np.arange(len(tested.rows))
    figures = {}
    for key in keys:
        rows = segments[key]
        places = place[rows][place[rows] >= 0]
        level = float(np.median(dataset.unscaled(dataset.target[rows])))
        accuracy = asdict(tested.accuracy(places)) if len(places) else {}
        finite = {name: value for name, value in accuracy.items() if np.isfinite(value)}
        figures[key] = Figures(len(rows), float(f"{level:.12g}"), len(places), **finite)
    return figures
