"""`hotset score` against a pandas script, on the same models, rows and cores.

python -m benchmarks.scoring [--quick] [--no-tenfold]

Each contender is a fresh process, timed from its start to its exit.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

SEGMENT_BY = ["make", "model"]
NUMBERS, CATEGORIES = ["year", "mileage", "engine_size"], ["fuel", "gearbox"]
TRAINING_ROWS = 150_000
HOTSET = [sys.executable, "-m", "hotset"]

# As a careful user would write it: categories parsed once, each model loaded once, and LightGBM
# free to use every core.
PANDAS_SCRIPT = f"""
import sys

import joblib
import numpy as np
import pandas as pd

ads_path, models, output = sys.argv[1:]
ads = pd.read_csv(ads_path, dtype=dict.fromkeys({SEGMENT_BY + CATEGORIES}, "category"))
features = ads[{NUMBERS + CATEGORIES}]
prices = np.full(len(ads), np.nan)
for (make, model), rows in ads.groupby({SEGMENT_BY}, observed=True).indices.items():
    prices[rows] = joblib.load(f"{{models}}/{{make}}/{{model}}.joblib").predict(features.take(rows))
ads["prediction"] = prices
ads.to_csv(output, index=False)
"""


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_mib: float


def fit_models(folder: Path, rows: int) -> None:
    """One default LGBMRegressor for each segment, as a joblib file."""
    import joblib
    import pandas as pd
    from lightgbm import LGBMRegressor

    write_ads(folder / "training.csv", rows, seed=0)
    ads = pd.read_csv(folder / "training.csv", dtype=dict.fromkeys(CATEGORIES, "category"))
    for (make, model), segment in ads.groupby(SEGMENT_BY):
        fitted = LGBMRegressor(n_jobs=1, verbose=-1)
        fitted.fit(segment[NUMBERS + CATEGORIES], segment["price"]).set_params(n_jobs=-1)
        (folder / "models" / make).mkdir(parents=True, exist_ok=True)
        joblib.dump(fitted, folder / "models" / make / f"{model}.joblib")


def write_ads(path: Path, rows: int, seed: int) -> None:
    from hotset_offline.training import generated

    generated.write_ads(path, rows, seed)


def check_same_prices(ours: Path, theirs: Path) -> None:
    import numpy as np
    import polars as pl

    prices = [pl.read_csv(path, columns=["prediction"]).to_numpy() for path in (ours, theirs)]
    np.testing.assert_allclose(prices[0], prices[1], rtol=1e-9, equal_nan=False)


def in_own_process(task: Callable[..., None], *args: object) -> None:
    """Run a task in its own process, since a child's peak memory starts from its parent's."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(task, args)


def measure(*command: object) -> Run:
    limits = ("OMP_NUM_THREADS", "POLARS_MAX_THREADS")
    env = {name: value for name, value in os.environ.items() if name not in limits}
    started = time.perf_counter()
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, env=env) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"a contender failed: {command}")
    peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Run(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, peak)


def report(name: str, rows: int, run: Run) -> None:
    print(
        f"| {name} | {rows:,} | {run.seconds:.1f} | {run.cpu_seconds:.1f}"
        f" | {rows / run.seconds:,.0f} | {run.peak_mib:.0f} |",
        flush=True,
    )


def compare(folder: Path, rows: int, *, tenfold: bool) -> None:
    ads, ours, theirs = (folder / f"{name}.csv" for name in ("ads", "hotset", "pandas"))
    score = [*HOTSET, "score", ads, "--store", folder / "store", "--output", ours]
    print("| Scorer | Rows | Seconds | CPU seconds | Rows a second | Peak MiB |")
    print("|---|---:|---:|---:|---:|---:|")
    in_own_process(write_ads, ads, rows, 1)
    peer = measure(sys.executable, "-c", PANDAS_SCRIPT, ads, folder / "models", theirs)
    report("pandas script", rows, peer)
    report("`hotset score --store`", rows, base := measure(*score))
    in_own_process(check_same_prices, ours, theirs)
    verdict = f"Hotset is {peer.seconds / base.seconds:.1f} times as fast, with the same prices."
    if tenfold:
        in_own_process(write_ads, ads, 10 * rows, 2)
        report("`hotset score --store`", 10 * rows, large := measure(*score))
        verdict += (
            f" Ten times the rows take {large.seconds / base.seconds:.1f} times as long,"
            f" in {large.peak_mib / base.peak_mib:.2f} times the memory."
        )
    print(f"\n{verdict}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="100,000 rows, and smaller models")
    parser.add_argument(
        "--no-tenfold", action="store_true", help="skip the run of ten times the rows"
    )
    args = parser.parse_args()
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        in_own_process(fit_models, folder, TRAINING_ROWS // 5 if args.quick else TRAINING_ROWS)
        flags = ["--store", folder / "store", "--segment-by", ",".join(SEGMENT_BY)]
        measure(*HOTSET, "import", folder / "models", *flags)
        compare(folder, 100_000 if args.quick else 1_000_000, tenfold=not args.no_tenfold)


if __name__ == "__main__":
    main()
