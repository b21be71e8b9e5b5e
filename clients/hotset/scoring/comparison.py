"""Prices one table by two releases, and measures how the prices and their errors differ."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from hotset.request_options import RequestOptions
from hotset.scoring.batch_builder import BatchBuilder, Unreadable
from hotset.scoring.files import WINDOW_ROWS, window_rows_for
from hotset.scoring.pricer import Pricer
from hotset.scoring.segments import Segmenting
from hotset.scoring.summary import ScoreSummary
from hotset_core.batch import Floats, Texts
from hotset_core.errors import HotsetError, InvalidArgumentError
from hotset_core.keys import normalise_key
from hotset_offline.tables import Table, Window, values
from hotset_offline.tables.totals import labelled_totals, summed_totals

# Smaller changes are rounding, as between a model and the same one packed again.
_MIN_CHANGE = 1e-9
# A few rows' mean move is mostly chance, so a segment is ranked as if this many more had not moved.
_PRIOR_ROWS = 20


class Target(NamedTuple):
    """The column of true prices, and the unit that a release's prices are in, if that is known."""

    column: str
    unit: str | None = None


class PriceFigures(NamedTuple):
    """One release's results on some rows. Errors are over those that have a true price."""

    median_price: float
    mae: float | None
    median_relative_error: float | None


@dataclass(frozen=True, slots=True)
class Difference:
    """How two releases differ on the rows that both price. Changes are shares of the first's."""

    rows: int
    rows_with_target: int
    rose: int
    fell: int
    median_change: float
    mean_absolute_change: float
    p90_absolute_change: float
    a: PriceFigures
    b: PriceFigures


@dataclass(frozen=True, slots=True)
class Comparison:
    """Two releases side by side on one table."""

    a: ScoreSummary
    b: ScoreSummary
    overall: Difference | None
    """None if no row was priced by both."""
    segments: dict[str, Difference]
    """Those whose prices moved most, the most first."""
    notes: list[str]


class _Side:
    """Prices windows by one release."""

    def __init__(
        self,
        pricer: Pricer,
        table: Table,
        segmenting: Segmenting,
        release: int,
        unreadable: Unreadable,
    ) -> None:
        self.segmenting = segmenting.resolved(table, pricer.describe(release=release).segment_by)
        self.builder = BatchBuilder(pricer, table, self.segmenting, release, unreadable)
        self.summary = ScoreSummary(release=release)
        self._pricer, self._options = pricer, RequestOptions(release=release)

    def price(self, window: Window) -> Floats:
        prepared = self.builder.build(window)
        prices = prepared.price(self._pricer, self._options)
        self.summary.add(window, prepared, resumed=False)
        return prices.value


def compare(
    pricer: Pricer,
    table: Table,
    releases: Sequence[int],
    *,
    segmenting: Segmenting,
    target: Target | None,
    unreadable: Unreadable = "fail",
    top: int = 10,
) -> Comparison:
    a, b = (_Side(pricer, table, segmenting, release, unreadable) for release in releases)

    def side_by_side(window: Window) -> pl.DataFrame:
        keys = values.relabel(b.segmenting.keys(window), _normalised)
        columns = {
            "segment": pl.Series(keys.labels, dtype=pl.String).gather(keys.codes),
            "a": a.price(window),
            "b": b.price(window),
            "truth": _true_prices(table, window, keys, target),
        }
        return pl.DataFrame(columns).fill_nan(None)

    parts = [*map(side_by_side, table.windows(window_rows_for(table, WINDOW_ROWS)))]
    if not parts:
        raise InvalidArgumentError(f"{table.name} has no rows to compare the releases on")
    rows = pl.concat(parts).drop_nulls(["a", "b"])
    overall = _difference(rows.select(_MEASURES).row(0, named=True)) if rows.height else None
    moved = rows.group_by("segment").agg(_MEASURES).filter(pl.col("rose") + pl.col("fell") > 0)
    shrunk = pl.col("mean_absolute_change") * pl.col("rows") / (pl.col("rows") + _PRIOR_ROWS)
    moved = moved.sort(shrunk, "segment", descending=[True, False]).head(min(top, moved.height))
    segments = {row.pop("segment"): _difference(row) for row in moved.iter_rows(named=True)}
    notes = table.notes() + [
        f"in release {side.summary.release}, {note}"
        for side in (a, b)
        for note in side.builder.notes
    ]
    return Comparison(a.summary, b.summary, overall, segments, notes)


def _normalised(key: str) -> str:
    try:
        return normalise_key(key)
    except HotsetError:  # Its rows fail, and are not compared.
        return key


def _true_prices(table: Table, window: Window, keys: Texts, target: Target | None) -> Floats:
    """As in training, 0 is "price on request", and a totals row has no true price."""
    if target is None:
        return np.full(len(window), np.nan)
    prices = table.numbers(window, target.column, target.unit).values
    totals = labelled_totals(window, keys) | summed_totals(window, prices)
    return np.where((prices > 0) & ~totals, prices, np.nan)


def _measures() -> list[pl.Expr]:
    a, b, truth = pl.col("a"), pl.col("b"), pl.col("truth")
    change = pl.when(a == b).then(0.0).otherwise((b - a) / a.abs())
    measures = {
        "rows": pl.len(),
        "rows_with_target": truth.count(),
        "rose": (change > _MIN_CHANGE).sum(),
        "fell": (change < -_MIN_CHANGE).sum(),
        "median_change": change.median(),
        "mean_absolute_change": change.abs().mean(),
        "p90_absolute_change": change.abs().quantile(0.9),
    }
    for name, price in (("a", a), ("b", b)):
        error = (price - truth).abs()
        measures[f"{name}_median_price"] = price.median()
        measures[f"{name}_mae"] = error.mean()
        measures[f"{name}_median_relative_error"] = (error / truth).median()
    return [measure.alias(name) for name, measure in measures.items()]


_MEASURES = _measures()


def _difference(row: dict[str, Any]) -> Difference:
    a, b = (
        PriceFigures(*(row.pop(f"{side}_{name}") for name in PriceFigures._fields)) for side in "ab"
    )
    return Difference(**row, a=a, b=b)
