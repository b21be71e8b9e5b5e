"""Error of `hotset train`'s published models on unseen ads, beside one global LightGBM's.

The peers learn the logarithm of the price from the same cleaned rows and features, with the segment
columns as categories. One has default settings; the other has the best of a small grid.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import lightgbm
import numpy as np
from numpy.typing import NDArray

from benchmarks import prices
from hotset.cli.pricers import open_pricer
from hotset_core.batch import Floats
from hotset_core.sizes import format_size
from hotset_offline.tables import open_table
from hotset_offline.training.dataset import Dataset, read_examples
from hotset_offline.training.run import train
from hotset_store.versioned import open_store


class Ads(NamedTuple):
    files: str
    segment_by: str
    test_file: str = ""
    """Without one, a random fifth of the distinct rows is held out."""
    year: str = "year"
    mileage: str = "mileage"


ADS = {
    "uk_train": Ads("uk_train.csv.gz", "make,model", "uk_test.csv.gz"),
    "uk": Ads("uk/*.csv", "model"),
    "uk_unclean": Ads("uk_unclean/*.csv", "model"),
    "ebay": Ads("ebay_de_2016.csv", "brand,model", year="yearOfRegistration", mileage="odometer"),
    "carscom": Ads("carscom_2025.csv.gz", "make,model,trim"),
}
COLUMNS = (
    "Test rows",
    "Models",
    "Store",
    "In RAM: median model, all",
    "Hotset MAE",
    "Tuned LightGBM",
    "Default LightGBM",
    "Constrained",
    "Training CPU",
)
_QUIET = {"verbosity": -1, "num_threads": 1, "force_col_wise": True}
_SMALL_GROUPS = {"min_data_in_leaf": 5, "min_data_per_group": 5, "cat_smooth": 5}
_GRID = (
    {"num_leaves": 63},
    {"num_leaves": 31, "feature_fraction_bynode": 0.6, **_SMALL_GROUPS},
    {
        "num_leaves": 127,
        "feature_fraction_bynode": 0.6,
        "objective": "huber",
        "alpha": 0.15,
        **_SMALL_GROUPS,
    },
)


def lightgbm_rows(examples: Dataset, rows: NDArray[np.bool_]) -> lightgbm.Dataset:
    categorical = [at for at, feature in enumerate(examples.features) if feature.kind == "category"]
    return lightgbm.Dataset(
        examples.matrix[rows], examples.target[rows], categorical_feature=categorical
    )


def tuned_settings(examples: Dataset, rows: NDArray[np.bool_]) -> dict[str, object]:
    """The best of the grid and its number of trees, by the error on a tenth of the rows."""
    checked = rows & (np.random.default_rng(0).random(len(rows))[examples.distinct()] < 0.1)

    def error_in_money(guess: Floats, data: lightgbm.Dataset) -> tuple[str, float, bool]:
        return "mae", np.abs(np.exp(guess) - np.exp(data.get_label())).mean(), False

    trials = []
    for settings in _GRID:
        booster = lightgbm.train(
            _QUIET | settings | {"metric": "none"},
            fitted := lightgbm_rows(examples, rows & ~checked),
            1500,
            [fitted.create_valid(examples.matrix[checked], examples.target[checked])],
            feval=error_in_money,
            callbacks=[lightgbm.early_stopping(50, verbose=False)],
        )
        found = settings | {"num_iterations": booster.best_iteration}
        trials.append((booster.best_score["valid_0"]["mae"], found))
    return min(trials, key=lambda trial: trial[0])[1]


def peer_error(examples: Dataset, tested: NDArray[np.bool_], settings: dict[str, object]) -> float:
    booster = lightgbm.train(_QUIET | settings, lightgbm_rows(examples, ~tested))
    guess = booster.predict(examples.matrix[tested], num_threads=1)
    return float(np.abs(np.exp(guess) - np.exp(examples.target[tested])).mean())


def held_out(examples: Dataset, seed: int) -> NDArray[np.bool_]:
    distinct = examples.distinct()
    lots = np.random.default_rng([seed, 1]).random(int(distinct[-1]) + 1)
    return lots[distinct] < 0.2


def resident_bytes(location: str) -> tuple[int, int]:
    """Of the median model, and of all the models with what they share."""
    store = open_store(location)
    models = [store.load(found) for found in map(store.current, store.keys()) if found]
    shared = {model.shared for model in models if model.shared}
    sizes = [model.nbytes for model in models]
    return int(np.median(sizes)), sum(sizes) + sum(each.nbytes for each in shared)


def measure(
    name: str, folder: Path, scratch: Path, given: argparse.Namespace
) -> tuple[Sequence[str], Sequence[str]]:
    """A row of the accuracy table, and one of the table of `benchmarks.prices`."""
    ads = ADS[name]
    segment_by = ads.segment_by.split(",")
    paths = sorted(folder.glob(ads.files)) + [folder / ads.test_file] * bool(ads.test_file)
    with open_table(paths) as table:
        examples, _ = read_examples(table, segment_by, "price")
        window = table.read()
    if ads.test_file:
        *_, (_, last_file) = window.by_file()
        tested = examples.origins >= last_file.start
    else:
        tested = held_out(examples, given.seed)
    store, seen, unseen = (str(scratch / file) for file in ("store", "train.csv", "test.csv"))
    window.frame[examples.origins[~tested]].write_csv(seen)
    window.frame[examples.origins[tested]].write_csv(unseen)

    start = time.process_time()
    report = train(
        [seen],
        segment_by=segment_by,
        target="price",
        store=store,
        decreasing=[ads.mileage] * given.decreasing,
        unconstrained=given.unconstrained,
    )
    seconds = time.process_time() - start
    with open_pricer(store=store) as pricer:
        batch, true = prices.read_ads(pricer, unseen)
        error = np.abs(pricer.price(batch).value - true).mean()
    peers = ["", ""]
    if not given.no_peers:
        choices = (tuned_settings(examples, ~tested), {})
        peers = [f"{peer_error(examples, tested, settings):,.0f}" for settings in choices]
    accuracy = (
        f"{tested.sum():,}",
        f"{report.models:,}",
        format_size(report.model_bytes),
        ", ".join(map(format_size, resident_bytes(store))),
        f"{error:,.0f}",
        *peers,
        ", ".join(found.feature for found in report.directions if found.constrained),
        f"{seconds:.0f} s",
    )
    return accuracy, prices.measure(store, unseen, ads.year, ads.mileage)


def print_row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ads", nargs="*", help=f"any of {', '.join(ADS)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="only the two smallest")
    parser.add_argument("--seed", type=int, default=0, help="picks the held-out rows")
    parser.add_argument("--no-peers", action="store_true", help="skip LightGBM")
    parser.add_argument("--decreasing", action="store_true", help="constrain mileage")
    parser.add_argument("--unconstrained", action="store_true", help="and nothing else")
    given = parser.parse_args()
    folder, trust = Path(os.environ["HOTSET_DATA"], "ads"), {}

    print_row("Ads", *COLUMNS)
    print_row("---", *["--:"] * len(COLUMNS))
    for name in given.ads or (("uk_unclean", "ebay") if given.quick else ADS):
        with tempfile.TemporaryDirectory() as scratch:
            accuracy, trust[name] = measure(name, folder, Path(scratch), given)
        print_row(name, *accuracy)
    print()
    print_row("", *trust)
    print_row("---", *["--:"] * len(trust))
    for row in zip(prices.COLUMNS, *trust.values(), strict=True):
        print_row(*row)


if __name__ == "__main__":
    main()
