"""The five columns that scoring adds."""

import polars as pl

from hotset_core.batch import Outcome, Prices

SCHEMA = pl.Schema(
    {
        "prediction": pl.Float64,
        "prediction_low": pl.Float64,
        "prediction_high": pl.Float64,
        "prediction_model": pl.String,
        "prediction_error": pl.String,
    }
)


def result_columns(prices: Prices) -> pl.DataFrame:
    numbers = [
        pl.Series(column, nan_to_null=True) for column in (prices.value, prices.low, prices.high)
    ]
    models = pl.Series([_model(outcome) for outcome in prices.outcomes], dtype=pl.String)
    errors = pl.Series([outcome.error or None for outcome in prices.outcomes], dtype=pl.String)
    columns = [*numbers, models.gather(prices.codes), errors.gather(prices.codes)]
    return pl.DataFrame(dict(zip(SCHEMA, columns, strict=True)))


def _model(outcome: Outcome) -> str | None:
    return None if outcome.error else f"{outcome.model}@{outcome.version}"
