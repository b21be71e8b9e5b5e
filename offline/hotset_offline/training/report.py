"""What a training run did. `hotset train --json` prints these fields, but for the plots."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from hotset_offline.releases import Review
from hotset_offline.training.reading import Reading
from hotset_store.versioned import Figures, Release


@dataclass(frozen=True)
class Accuracy:
    """Error and interval coverage on held-out rows."""

    mae: float
    median_relative_error: float
    coverage: float
    """The share of true values inside the 80% interval."""


@dataclass(frozen=True)
class Direction:
    """A feature whose effect runs one way, and whether the models are held to it."""

    feature: str
    direction: Literal["increasing", "decreasing"]
    constrained: bool
    asked: bool
    """Whether a flag named it."""
    cost: float
    """The share that this constraint added to the held-out error of a small model."""


@dataclass(frozen=True)
class Curve:
    """The global model's typical prediction as one feature changes."""

    feature: str
    values: list[float]
    labels: Sequence[str] | None
    """For a category, the label of each value."""
    prices: list[float]


@dataclass(frozen=True)
class Plots:
    """Some held-out rows' true and predicted values, and a curve for each main feature."""

    true: list[float]
    predicted: list[float]
    curves: list[Curve]


@dataclass(frozen=True)
class Report(Reading):
    """What a training run read, published and measured."""

    models: int
    model_bytes: int
    largest_model_bytes: int
    segments: int
    thin_segments: int
    """Those of `segments` with too few rows for a model of their own."""
    rows_held_out: int
    per_segment: Accuracy
    single_global: Accuracy
    retired: list[str]
    """Models of earlier runs that no longer answer."""
    stale: list[str]
    """Models that still answer, although this run had no rows for them."""
    global_copies: list[str]
    """Segments whose own model erred more than the global one, and that got a copy of it."""
    global_fallbacks: list[str]
    """Segments that fall back to the global model, since such copies would be too large."""
    directions: list[Direction]
    importance: dict[str, float]
    """Each column's share of how far the global model's predictions move with the columns."""
    optional_features: list[str]
    """Columns that callers may leave out, since an earlier release did not take them."""
    by_segment: dict[str, Figures]
    """For each segment with a model, the figures of all the rows under it."""
    release: Release
    review: Review
    """How the release compares with the one that was live."""
    plots: Plots
