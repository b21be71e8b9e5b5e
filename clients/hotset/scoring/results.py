"""The columns that scoring adds: five always, and more if they are asked for."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from hotset_core.batch import WARNING_KINDS, Floats, Outcome, Prices


class ResultColumns:
    """Names the added columns, and makes them from a window's prices.

    `explained` is None, or every feature that contributes to a price in any window.
    """

    def __init__(self, *, warnings: bool = False, explained: Iterable[str] | None = None) -> None:
        self._warnings = warnings
        self._explained = None if explained is None else sorted(explained)
        self.schema = self.of(Prices.blank(0)).schema

    def of(self, prices: Prices) -> pl.DataFrame:
        models = pl.Series([_model(outcome) for outcome in prices.outcomes], dtype=pl.String)
        errors = pl.Series([outcome.error or None for outcome in prices.outcomes], dtype=pl.String)
        columns = {
            "prediction": _numbers(prices.value),
            "prediction_low": _numbers(prices.low),
            "prediction_high": _numbers(prices.high),
            "prediction_model": models.gather(prices.codes),
            "prediction_error": errors.gather(prices.codes),
        }
        if self._warnings:
            columns["prediction_warnings"] = _warnings(prices)
        if self._explained is not None:
            base = prices.value if prices.base is None else prices.base  # Then no row has a price.
            columns["prediction_base"] = _numbers(base)
            for name in self._explained:
                amounts = np.where(np.isnan(base), np.nan, prices.contributions.get(name, 0.0))
                columns[f"contribution_{name}"] = _numbers(amounts)
        return pl.DataFrame(columns)


def _numbers(column: Floats) -> pl.Series:
    return pl.Series(column, nan_to_null=True)


def _model(outcome: Outcome) -> str | None:
    return None if outcome.error else f"{outcome.model}@{outcome.version}"


def _warnings(prices: Prices) -> pl.Series:
    """Such as "unseen: fuel; out_of_range: mileage, year", or null."""
    flags = sorted(prices.flags.items(), key=lambda item: item[0])
    lists = []
    for kind in WARNING_KINDS:
        names = [pl.when(pl.Series(r)).then(pl.lit(name)) for (k, name), r in flags if k == kind]
        if names:
            lists.append(pl.lit(f"{kind}: ") + _joined(names, ", "))
    if not lists:
        return pl.repeat(None, len(prices.value), dtype=pl.String, eager=True)
    return pl.select(_joined(lists, "; ")).to_series()


def _joined(parts: Iterable[pl.Expr], separator: str) -> pl.Expr:
    return pl.concat_str(parts, separator=separator, ignore_nulls=True).replace("", None)
