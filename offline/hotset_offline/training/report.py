"""What a training run did. These fields are the output of `hotset train --json`."""

from dataclasses import dataclass

from hotset_offline.training.reading import Reading


@dataclass(frozen=True)
class Accuracy:
    """Error and interval coverage on held-out rows."""

    mae: float
    median_relative_error: float
    coverage: float
    """The share of true values inside the 80% interval."""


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
