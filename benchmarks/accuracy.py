"""Error of `hotset train`'s published models on unseen ads, beside a default global LightGBM's.

Both learn from the same cleaned rows and features. The peer is given the segment columns as
categories, and is fitted both on the price and on its logarithm.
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

from hotset.cli.pricers import open_pricer
from hotset.scoring.frames import predict_frame
from hotset_core.batch import Floats
from hotset_core.sizes import format_size
from hotset_offline.tables import open_table
from hotset_offline.training.dataset import Dataset, read_examples
from hotset_offline.training.run import train


class Ads(NamedTuple):
    files: str
    segment_by: str
    test_file: str = ""
    """Without one, a random fifth of the distinct rows is held out."""


ADS = {
    "uk_train": Ads("uk_train.csv.gz", "make,model", "uk_test.csv.gz"),
    "uk": Ads("uk/*.csv", "model"),
    "uk_unclean": Ads("uk_unclean/*.csv", "model"),
    "ebay": Ads("ebay_de_2016.csv", "brand,model"),
    "carscom": Ads("carscom_2025.csv.gz", "make,model,trim"),
}
COLUMNS = (
    "Ads",
    "Test rows",
    "Models",
    "Store",
    "Largest model",
    "Hotset MAE",
    "LightGBM on log price",
    "LightGBM on price",
    "In the 80% interval",
    "Training",
)


def default_lightgbm(examples: Dataset, tested: NDArray[np.bool_], target: Floats) -> Floats:
    categorical = [at for at, feature in enumerate(examples.features) if feature.kind == "category"]
    rows = lightgbm.Dataset(
        examples.matrix[~tested], target[~tested], categorical_feature=categorical
    )
    booster = lightgbm.train({"verbosity": -1, "num_threads": 1}, rows)
    return np.asarray(booster.predict(examples.matrix[tested], num_threads=1))


def held_out(examples: Dataset, seed: int) -> NDArray[np.bool_]:
    distinct = examples.distinct()
    lots = np.random.default_rng([seed, 1]).random(int(distinct[-1]) + 1)
    return lots[distinct] < 0.2


def measure(name: str, folder: Path, scratch: Path, seed: int) -> Sequence[str]:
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
        tested = held_out(examples, seed)

    window.frame[examples.origins[~tested]].write_csv(scratch / "train.csv")
    store, start = scratch / "store", time.perf_counter()
    report = train([scratch / "train.csv"], segment_by=segment_by, target="price", store=store)
    seconds = time.perf_counter() - start
    with open_pricer(store=str(store)) as pricer:
        priced = predict_frame(pricer, window.frame[examples.origins[tested]])
    value, low, high = (priced[f"prediction{end}"].to_numpy() for end in ("", "_low", "_high"))

    prices = np.exp(examples.target)
    true = prices[tested]
    # A row with an unreadable cell is refused when scored, so it is left out for everyone.
    answered = ~np.isnan(value)
    rivals = (
        value,
        np.exp(default_lightgbm(examples, tested, examples.target)),
        default_lightgbm(examples, tested, prices),
    )
    return (
        name,
        f"{answered.sum():,}",
        f"{report.models:,}",
        format_size(report.model_bytes),
        format_size(report.largest_model_bytes),
        *(f"{np.abs(guess - true)[answered].mean():,.0f}" for guess in rivals),
        f"{((low <= true) & (true <= high))[answered].mean():.1%}",
        f"{seconds:.0f} s",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ads", nargs="*", help=f"any of {', '.join(ADS)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="only the two smallest")
    parser.add_argument("--seed", type=int, default=0, help="picks the held-out rows")
    arguments = parser.parse_args()
    folder = Path(os.environ["HOTSET_DATA"], "ads")

    print("| " + " | ".join(COLUMNS) + " |\n|---" + "|--:" * (len(COLUMNS) - 1) + "|")
    for name in arguments.ads or (("uk_unclean", "ebay") if arguments.quick else ADS):
        with tempfile.TemporaryDirectory() as scratch:
            row = measure(name, folder, Path(scratch), arguments.seed)
        print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
