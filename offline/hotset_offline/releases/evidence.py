"""What the checks go by: both releases' records, and their models' prices for the same rows.

The prices need no record, so they are there for a store in format 1 and for imported models too.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple, cast

import numpy as np

from hotset_core.batch import Batch, Floats, Rows, Texts
from hotset_core.errors import DataLossError
from hotset_core.keys import GLOBAL, lineage
from hotset_core.schema import Feature
from hotset_store import modelfile
from hotset_store.model.interface import Model
from hotset_store.source import ModelVersion
from hotset_store.versioned import Draft, Store, Summary

_MODELS_READ_FOR_FEATURES = 20
_PROBED_ROWS, _PROBED_CATEGORIES = 200, 30
# A feature that is gone leaves no values to try. These span counts, sizes, years and distances.
_PROBED_NUMBERS = (0, 1, 2, 5, 10, 30, 100, 300, 1000, 2000, 2010, 2020, 1e4, 3e4, 1e5, 1e6)


class Sample(NamedTuple):
    """What the checks need of the new training data."""

    batch: Batch
    """Random rows, as a caller would send them."""
    targets: Floats
    rows_by_segment: Mapping[str, int]
    """For every key in the data, thin segments and parents too."""
    ignored: Collection[str] = ()
    """The columns that were left out on purpose."""

    def varies(self, column: str) -> bool:
        """Whether the data has this text column, mostly filled and not with one value."""
        cells = self.batch.columns.get(column)
        if not isinstance(cells, Texts):
            return False
        counts = np.bincount(cells.codes[cells.codes >= 0], minlength=1)
        return bool(counts.sum() > len(cells) / 2 and counts.max() < 0.95 * counts.sum())


@dataclass(frozen=True, slots=True)
class Pricing:
    """One release's answers for the sample. NaN where it has none."""

    value: Floats
    width: Floats
    """The interval's width over the value."""
    rows: Mapping[ModelVersion, Rows]
    features: Mapping[str, Feature]


@dataclass
class Evidence:
    """Gathers the facts that the checks compare, each once and only if a check asks for it."""

    store: Store
    release: int
    draft: Draft
    summary: Summary
    sample: Sample

    @cached_property
    def live_summary(self) -> Summary | None:
        with suppress(DataLossError):
            return self.store.releases.summary(
                self.store.releases.get(self.release).pointer.trained
            )
        return None

    @cached_property
    def live(self) -> Pricing:
        return _price(self.store, self.live_version, self.sample.batch)

    @cached_property
    def new(self) -> Pricing:
        return _price(self.store, {v.key: v for v in self.draft.versions}.get, self.sample.batch)

    @cached_property
    def newly_ignored(self) -> list[str]:
        return [name for name in self.live.features if name in self.sample.ignored]

    def live_version(self, key: str) -> ModelVersion | None:
        with suppress(DataLossError):  # A retrain must be able to replace a damaged model.
            return self.store.current(key, self.release)
        return None

    def effect(self, name: str) -> float | None:
        """By what share a feature's value can move a typical live price. None if unknown."""
        batch, spans = self.sample.batch, []
        busiest = sorted(self.live.rows.items(), key=lambda item: -len(item[1]))
        for model_version, rows in busiest[:_MODELS_READ_FOR_FEATURES]:
            if model := _load(self.store, model_version):
                some = batch[rows[: _PROBED_ROWS // _MODELS_READ_FOR_FEATURES]]
                spans.append(_spans(model, some, name, self._probes(model_version, name)))
        known = np.concatenate([np.empty(0), *spans])
        return float(np.nanmedian(known)) if np.isfinite(known).any() else None

    def _probes(self, model_version: ModelVersion, name: str) -> list[Any]:
        facts = self.store.read(model_version, modelfile.inspect)
        for described in cast(list[dict[str, Any]], facts["features"]):
            if described["name"] == described["column"] == name:
                return described["categories"][:_PROBED_CATEGORIES] or list(_PROBED_NUMBERS)
        return []


def live_features(store: Store) -> dict[str, Feature] | None:
    """What callers of the live release send, by name. None if it has no model that can be read."""
    with suppress(DataLossError):
        if model_version := store.current(GLOBAL):
            return sent_features(store, model_version)
    versions = (found for found in store.live_versions() if isinstance(found, ModelVersion))
    features: dict[str, Feature] = {}
    for model_version in islice(versions, _MODELS_READ_FOR_FEATURES):
        with suppress(DataLossError):
            features |= sent_features(store, model_version)
    return features or None


def sent_features(store: Store, model_version: ModelVersion) -> dict[str, Feature]:
    return _sent(store.features(model_version))


def _sent(features: Iterable[Feature]) -> dict[str, Feature]:
    return {feature.name: feature for feature in features if feature.key_part is None}


def _price(store: Store, find: Callable[[str], ModelVersion | None], batch: Batch) -> Pricing:
    keys = list({key for label in batch.segments.labels for key in lineage(label)})
    found = dict(zip(keys, store.blobs.map(find, keys), strict=True))
    routed = defaultdict(list)
    for row, key in enumerate(batch.segments.tolist()):
        if model_version := next(filter(None, map(found.get, lineage(key or GLOBAL))), None):
            routed[model_version].append(row)
    rows_of = {model_version: np.array(rows, np.intp) for model_version, rows in routed.items()}
    value, width = np.full((2, len(batch)), np.nan)

    def price(model_version: ModelVersion) -> dict[str, Feature]:
        rows = rows_of[model_version]
        if model := _load(store, model_version):
            estimates = model.predict(_completed(batch, model), rows)
            value[rows] = estimates.value
            with np.errstate(divide="ignore", invalid="ignore"):
                width[rows] = (estimates.high - estimates.low) / np.abs(estimates.value)
            return _sent(model.features)
        with suppress(DataLossError):
            return sent_features(store, model_version)
        return {}

    features = {n: f for some in store.blobs.map(price, rows_of) for n, f in some.items()}
    return Pricing(value, width, rows_of, features)


def _load(store: Store, model_version: ModelVersion) -> Model | None:
    """Never a pickle, which is code that training has no business running."""
    with suppress(DataLossError):
        return store.load(model_version) if model_version.kind == "packed" else None
    return None


def _completed(batch: Batch, model: Model) -> Batch:
    """With nulls for the features that the new data lacks."""
    nulls = dict.fromkeys(_sent(model.features), np.full(len(batch), np.nan))
    return Batch(batch.segments, {**nulls, **batch.columns})


def _spans(model: Model, batch: Batch, name: str, probes: list[Any]) -> Floats:
    """For each row, the range of its prices over the probes, as a share of their median."""
    if not probes:
        return np.empty(0)
    repeated = batch[np.repeat(np.arange(len(batch)), len(probes))]
    column = Texts.of([str(probe) for probe in probes] * len(batch))
    complete = _completed(repeated, model)
    probed = Batch(complete.segments, {**complete.columns, name: column})
    prices = model.predict(probed, np.arange(len(probed))).value.reshape(len(batch), -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        spans: Floats = np.ptp(prices, axis=1) / np.abs(np.median(prices, axis=1))
    return spans
