"""Error of `hotset train`, with no flag but the segment, on generated scrapes of real ads.

The peer is one LightGBM on the logarithm of the price, given the cleaned facts and tuned on a
fifth of its training rows. Both are measured on the same unseen ads. Each raw file is also scored
whole, to count the rows that fail, and those that one call with the raw cells prices otherwise.
"""

import argparse
import csv
import os
import tempfile
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from random import Random
from typing import NamedTuple

import lightgbm
import numpy as np
import polars as pl

from benchmarks.scrapes.styles import STYLES, Ad, Cells, Style
from hotset.cli.pricers import open_pricer
from hotset.scoring.files import score_files
from hotset_core.batch import Batch, Floats
from hotset_core.derive.units import parse_unit
from hotset_offline.tables import open_table, values
from hotset_offline.training.run import train

SOURCES = {
    "uk": (
        "uk_train.csv.gz",
        {"transmission": "gearbox", "fuelType": "fuel", "engineSize": "litres", "mileage": "miles"},
    ),
    "carscom": (
        "carscom_2025.csv.gz",
        {
            "transmission": "gearbox",
            "fuel_type": "fuel",
            "drive_train": "drive",
            "stock_type": "stock",
            "mileage": "miles",
        },
    ),
}
GRID = {"num_leaves": (7, 31), "min_data_in_leaf": (3, 15), "objective": ("l2", "huber")}
FIXED = {
    "learning_rate": 0.06,
    "alpha": 0.15,
    "metric": "l1",
    "feature_fraction": 0.8,
    "min_data_per_group": 5,
    "cat_smooth": 5,
    "num_threads": 1,
    "verbosity": -1,
}


class Result(NamedTuple):
    hotset: float
    peer: float
    failed: int
    differing: int


def sample(folder: Path, source: str, rows: int, seed: int) -> list[Ad]:
    name, renames = SOURCES[source]
    ads = pl.read_csv(folder / name).rename(renames).drop_nulls(["price", "model", "year"])
    ads = ads.with_columns(km=(pl.col("miles") * 1.609).cast(pl.Int64))
    chosen = ads.unique(maintain_order=True).sample(rows, shuffle=True, seed=seed)
    return [Ad(**ad) for ad in chosen.iter_rows(named=True)]


def write(path: Path, rows: Sequence[Cells], style: Style) -> None:
    with path.open("w", encoding=style.encoding, newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), delimiter=style.delimiter)
        writer.writeheader()
        writer.writerows(rows)


def tuned_lightgbm(facts: pl.DataFrame, learned: int) -> Floats:
    """Predictions for the rows after the first `learned`."""
    features = facts.drop("price")
    categorical = [at for at, column in enumerate(features) if column.dtype == pl.String]
    matrix = features.with_columns(pl.col(pl.String).rank("dense")).cast(pl.Float64).to_numpy()
    target = np.log(facts["price"].cast(pl.Float64).to_numpy())
    usable = np.flatnonzero(np.isfinite(target[:learned]))

    def rows(which: np.ndarray) -> lightgbm.Dataset:
        return lightgbm.Dataset(matrix[which], target[which], categorical_feature=categorical)

    trials = []
    for chosen in product(*GRID.values()):
        settings = FIXED | dict(zip(GRID, chosen, strict=True))
        fit, check = map(rows, np.split(usable, [len(usable) * 4 // 5]))
        stop = lightgbm.early_stopping(40, verbose=False)
        booster = lightgbm.train(settings, fit, 1500, [check], callbacks=[stop])
        trials.append((booster.best_score["valid_0"]["l1"], booster.best_iteration, settings))
    _, trees, settings = min(trials, key=lambda trial: trial[0])
    return np.exp(lightgbm.train(settings, rows(usable), trees).predict(matrix[learned:]))


def measure(style: Style, ads: Sequence[Ad], learned: int, seed: int, scratch: Path) -> Result:
    random = Random(seed)
    raw, cleaned = zip(*(style.write(ad, random) for ad in ads), strict=True)
    write(scratch / "train.csv", raw[:learned], style)
    write(scratch / "all.csv", raw, style)
    store, segment_by = scratch / "store", style.segment_by.split(",")
    report = train(
        [scratch / "train.csv"], segment_by=segment_by, target="price", store=store, jobs=1
    )

    with open_table([scratch / "all.csv"]) as table:
        frame = table.read().frame
    cells = {column.name: values.encode(column) for column in frame}
    keys = values.segment_keys(frame, segment_by)
    with open_pricer(store=str(store)) as pricer:
        score_files(pricer, [scratch / "all.csv"], scratch / "priced.parquet")
        called = pricer.price(Batch(keys, cells), fallback=True, bulk=True).value
    scored = pl.read_parquet(scratch / "priced.parquet")["prediction"].to_numpy()

    facts = pl.DataFrame(cleaned, infer_schema_length=None)
    true = facts["price"].cast(pl.Float64).to_numpy()[learned:]
    scale = 10 ** parse_unit(report.target_unit).exponent
    hotset, peer = (
        float(np.nanmean(np.abs(guess - true)))
        for guess in (scale * scored[learned:], tuned_lightgbm(facts, learned))
    )
    differing = ~np.isclose(scored, called, rtol=1e-6, equal_nan=True)
    return Result(hotset, peer, int(np.isnan(scored).sum()), int(differing.sum()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("styles", nargs="*", help=f"any of {', '.join(STYLES)} (default: all)")
    parser.add_argument("--rows", type=int, default=3000, help="to learn from, and to measure on")
    parser.add_argument("--seed", type=int, default=0, help="picks the ads and their junk")
    arguments = parser.parse_args()
    folder, rows, seed = Path(os.environ["HOTSET_DATA"], "ads"), arguments.rows, arguments.seed

    print("| Style | Segments | Error over the peer's | Rows failed | Priced otherwise by a call |")
    print("|---|---|--:|--:|--:|")
    ratios = []
    for name in arguments.styles or STYLES:
        style, own_seed = STYLES[name], seed * len(STYLES) + list(STYLES).index(name)
        ads = sample(folder, style.source, 2 * rows, own_seed)
        with tempfile.TemporaryDirectory() as scratch:
            result = measure(style, ads, rows, own_seed, Path(scratch))
        ratios.append(result.hotset / result.peer)
        cells = (name, f"`{style.segment_by}`", f"{ratios[-1]:.2f}", *map(str, result[2:]))
        print("| " + " | ".join(cells) + " |", flush=True)
    print(f"| mean | | {np.mean(ratios):.2f} | | |")


if __name__ == "__main__":
    main()
