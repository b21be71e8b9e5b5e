"""Whether a store's prices can be trusted: their direction, intervals and warnings.

`python -m benchmarks.accuracy` prints these figures for each store that it trains. Run alone,
this takes any store and a CSV of ads that it was not trained on.
"""

import argparse
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from hotset.cli.pricers import open_pricer
from hotset.scoring.pricer import Pricer
from hotset_core.batch import Batch, Floats, Prices
from hotset_offline.tables import open_table
from hotset_offline.tables.values import categories, segment_keys

COLUMNS = (
    "Cars that gain with mileage",
    "In the interval",
    "Mean width",
    "By decile of year",
    "of mileage",
    "of price",
    "Up to 2012",
    "Over 80,000",
    "Under 5,000",
    "Year and mileage null",
    "Half null",
    "All null",
    "Out of range",
)
_SWEPT_CARS = 1000
_MILEAGES = np.linspace(0, 150_000, 61)


def read_ads(pricer: Pricer, path: str) -> tuple[Batch, Floats]:
    description = pricer.describe(["*"])
    with open_table([path]) as table:
        window = table.read()
        columns = {
            feature.name: table.numbers(
                window, feature.name, feature.unit, feature.derivation
            ).values
            if feature.kind == "number"
            else categories(window.frame[feature.name])
            for feature in description.features
            if feature.key_part is None
        }
        true = table.numbers(window, "price").values
    return Batch(segment_keys(window.frame, description.segment_by), columns), true


def cars_that_gain(price: Callable[[Batch], Prices], ads: Batch, mileage: str) -> str:
    cars = np.random.default_rng(0).permutation(len(ads))[:_SWEPT_CARS]
    swept = ads[np.repeat(cars, len(_MILEAGES))]
    swept = Batch(swept.segments, {**swept.columns, mileage: np.tile(_MILEAGES, len(cars))})
    steps = np.diff(price(swept).value.reshape(len(cars), -1))
    return f"{(steps > 0).any(axis=1).sum():,} of {len(cars):,}"


def by_decile(covered: NDArray[np.bool_], values: Floats) -> str:
    """The least and the most coverage. Equal values share a decile."""
    known = ~np.isnan(values)
    deciles = np.searchsorted(np.quantile(values[known], np.arange(1, 10) / 10), values[known])
    shares = [covered[known][deciles == decile].mean() for decile in np.unique(deciles)]
    return f"{min(shares):.0%} to {max(shares):.0%}"


def blanked(ads: Batch, chances: dict[str, float]) -> Batch:
    random, columns = np.random.default_rng(0), dict(ads.columns)
    for name, chance in chances.items():
        column, gone = columns[name], random.random(len(ads)) < chance
        if isinstance(column, np.ndarray):
            columns[name] = np.where(gone, np.nan, column)
        else:
            columns[name] = type(column)(column.labels, np.where(gone, np.int32(-1), column.codes))
    return Batch(ads.segments, columns)


def measure(store: str, path: str, year: str, mileage: str) -> Sequence[str]:
    with open_pricer(store=store) as pricer:
        ads, true = read_ads(pricer, path)

        def share(prices: Prices, rows: NDArray[np.bool_] | slice = slice(None)) -> str:
            covered = ((prices.low <= true) & (true <= prices.high))[rows]
            return f"{covered.mean():.1%}" if len(covered) >= 30 else ""

        price = pricer.price
        prices = price(ads)
        covered = (prices.low <= true) & (true <= prices.high)
        years, miles = (np.asarray(ads.columns[name]) for name in (year, mileage))
        flagged = [rows for (kind, _), rows in prices.flags.items() if kind == "out_of_range"]
        return (
            cars_that_gain(price, ads, mileage),
            share(prices),
            f"{np.mean(prices.high - prices.low):,.0f}",
            *(by_decile(covered, values) for values in (years, miles, prices.value)),
            *(share(prices, rows) for rows in (years <= 2012, miles > 80_000, prices.value < 5000)),
            share(price(blanked(ads, {year: 1, mileage: 1}))),
            *(share(price(blanked(ads, dict.fromkeys(ads.columns, p)))) for p in (0.5, 1)),
            f"{np.any(flagged, axis=0).mean():.2%}",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store")
    parser.add_argument("ads", help="a table with a price column")
    parser.add_argument("--year", default="year")
    parser.add_argument("--mileage", default="mileage")
    given = parser.parse_args()
    figures = measure(given.store, given.ads, given.year, given.mileage)
    for name, figure in zip(COLUMNS, figures, strict=True):
        print(f"{name}: {figure}")


if __name__ == "__main__":
    main()
