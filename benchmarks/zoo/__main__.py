"""Serves each model of the zoo in four ways, on the UK ads, and exits with 1 if any is mispriced.

HOTSET_DATA=DIR python -m benchmarks.zoo [--seed N] [--only TEXT]
"""

import argparse
import os
import sys
import tempfile
from collections import Counter
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.regressors import print_row
from benchmarks.zoo.models import entries
from benchmarks.zoo.trial import WAYS, judge, with_more_columns

_FITTED_ON, _ASKED = 2000, 300
_OUTCOMES = ("packed", "joblib", "refused", "WRONG")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the models whose names hold this")
    options = parser.parse_args()
    if "HOTSET_DATA" not in os.environ:
        parser.error("set HOTSET_DATA to the folder that holds ads/uk_train.csv.gz")
    ads = pd.read_csv(Path(os.environ["HOTSET_DATA"], "ads", "uk_train.csv.gz"))
    sample = ads.sample(_FITTED_ON + _ASKED, random_state=options.seed)
    sample = with_more_columns(sample, options.seed)

    counts: Counter[tuple[str, str]] = Counter()
    chosen = [entry for entry in entries() if options.only in entry.name]
    for entry in chosen:
        with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
            for way, verdict in judge(entry, sample, _ASKED, Path(folder)).items():
                counts[way, verdict.outcome] += 1
                if verdict.detail:
                    print(f"{verdict.outcome}: {entry.name} ({way}): {verdict.detail}", flush=True)
    print()
    print_row((f"{len(chosen)} models", *_OUTCOMES), header=True)
    for way in WAYS:
        print_row((way, *(str(counts[way, outcome]) for outcome in _OUTCOMES)))
    sys.exit(any(counts[way, "WRONG"] for way in WAYS))


if __name__ == "__main__":
    main()
