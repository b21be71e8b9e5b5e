"""How often the checks hold an ordinary retrain, and whether they hold each faulty one.

python -m benchmarks.retraining [--quick] [--rows N] [--retrains N] [--against PYTHONPATH]

Each retrain is checked against the same live release. That was trained on a sample without one
make and one column, so that retrains can add them. `--against` names the source folders of another
Hotset to train it with, such as one that writes format 1. HOTSET_DATA names the folder of ads.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import polars as pl

from hotset_offline.training.run import train

PRICE = pl.col("price")


class Ads(NamedTuple):
    file: str
    make: str
    """The first segment column. The second is `model`."""
    later_make: str
    later_column: str
    mileage: str
    other_target: str


ADS = {
    "uk": Ads("uk_train.csv.gz", "make", "audi", "mpg", "mileage", "tax"),
    "ebay": Ads("ebay_de_2016.csv", "brand", "audi", "gearbox", "odometer", "powerPS"),
}


class Retrain(NamedTuple):
    name: str
    rows: pl.DataFrame
    target: str = "price"
    ignore: tuple[str, ...] = ()


def read(folder: Path, ads: Ads) -> pl.DataFrame:
    path = folder / "ads" / ads.file
    rows = pl.read_csv(path, infer_schema=False, encoding="utf8-lossy", truncate_ragged_lines=True)
    return rows.with_columns(PRICE.str.replace_all(r"\D", "").cast(pl.Int64, strict=False))


def usual(rows: pl.DataFrame, ads: Ads) -> pl.DataFrame:
    return rows.filter(pl.col(ads.make) != ads.later_make).drop(ads.later_column)


def ordinary(everything: pl.DataFrame, ads: Ads, size: int, seed: int) -> Retrain:
    drawn = everything.sample(size, seed=seed)
    rows = usual(drawn, ads)
    kinds = [
        Retrain("another sample", rows),
        Retrain("half as many again", usual(everything.sample(size * 3 // 2, seed=seed), ads)),
        Retrain("15% up", rows.with_columns(PRICE * 115 // 100)),
        Retrain("15% down", rows.with_columns(PRICE * 85 // 100)),
        Retrain("new segments", drawn.drop(ads.later_column)),
        Retrain("mileage ignored", rows, ignore=(ads.mileage,)),
        Retrain("a new feature", drawn.filter(pl.col(ads.make) != ads.later_make)),
    ]
    return kinds[seed % len(kinds)]


def faulty(rows: pl.DataFrame, ads: Ads) -> Iterator[Retrain]:
    commonest = rows[ads.make].mode()[0]
    some_pence = pl.when(pl.col(ads.make) == commonest).then(PRICE * 100).otherwise(PRICE)
    yield Retrain("prices in pence", rows.with_columns(PRICE * 100))
    yield Retrain("one make in pence", rows.with_columns(some_pence))
    yield Retrain("mileage renamed", rows.rename({ads.mileage: "miles"}))
    yield Retrain("mileage empty", rows.with_columns(pl.lit(None, pl.String).alias(ads.mileage)))
    yield Retrain("prices shuffled", rows.with_columns(PRICE.shuffle(0)))
    yield Retrain("another target", rows, ads.other_target, ("price",))
    yield Retrain("other vehicles", rows.with_columns(pl.col(ads.make, "model") + " bike"))
    yield Retrain("cut off", rows.head(350))


def reasons(retrain: Retrain, ads: Ads, live: Path, seed: int) -> list[str]:
    with tempfile.TemporaryDirectory() as scratch:
        retrain.rows.write_csv(file := Path(scratch, "ads.csv"))
        report = train(
            [file],
            segment_by=[ads.make, "model"],
            target=retrain.target,
            ignore=retrain.ignore,
            store=shutil.copytree(live, Path(scratch, "store")),
            seed=seed,
        )
    return [reason.message for reason in report.release.held]


def measure(name: str, folder: Path, scratch: Path, arguments: argparse.Namespace) -> None:
    ads, live = ADS[name], scratch / "live"
    everything = read(folder, ads)
    usual(everything.sample(arguments.rows, seed=1000), ads).write_csv(scratch / "ads.csv")
    command = [sys.executable, "-m", "hotset", "train", f"{scratch}/ads.csv", "--store", str(live)]
    command += ["--segment-by", f"{ads.make},model", "--target", "price"]
    variables = os.environ | ({"PYTHONPATH": arguments.against} if arguments.against else {})
    subprocess.run(command, env=variables, check=True, capture_output=True)

    held = 0
    for seed in range(arguments.retrains):
        retrain = ordinary(everything, ads, arguments.rows, seed)
        if found := reasons(retrain, ads, live, seed):
            held += 1
            print(f"| {name} | {retrain.name}, seed {seed} | held | {'; '.join(found)} |")
    print(f"| {name} | {arguments.retrains} ordinary | {held} held | |", flush=True)
    for retrain in faulty(usual(everything.sample(arguments.rows, seed=1001), ads), ads):
        found = reasons(retrain, ads, live, 0)
        outcome = "held" if found else "WENT LIVE"
        print(f"| {name} | {retrain.name} | {outcome} | {'; '.join(found)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--rows", type=int, default=4000, help="in each sample")
    parser.add_argument("--retrains", type=int, default=20, help="ordinary ones, on each table")
    parser.add_argument("--against", metavar="PYTHONPATH")
    arguments = parser.parse_args()
    if not (folder := os.environ.get("HOTSET_DATA")):
        parser.error("set HOTSET_DATA")
    if arguments.quick:
        arguments.rows, arguments.retrains = 1000, 2
    print("| Ads | Retrain | Outcome | Evidence |\n|---|---|---|---|")
    for name in ("uk",) if arguments.quick else ADS:
        with tempfile.TemporaryDirectory() as scratch:
            measure(name, Path(folder), Path(scratch), arguments)


if __name__ == "__main__":
    main()
