"""The CPU time of loading a plain folder's pickle, against a bare `joblib.load` of the same file.

HOTSET_DATA=DIR python -m benchmarks.folder_loading

The first load examines the model. These are later ones, as after an eviction, with its look-up.
"""

import os
import tempfile
from pathlib import Path
from typing import Any

import joblib
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.regressors import median_seconds, print_row
from benchmarks.zoo.models import entries
from benchmarks.zoo.trial import with_more_columns
from hotset_store.folder.source import Folder

_MODELS = (
    *("ridge", "one-hot ridge", "ordinal forest", "histogram boosting", "tidied text"),
    *("LightGBM", "XGBoost", "CatBoost"),
)
_DEFAULT_SIZES = {
    "LightGBM": {"n_estimators": 100},
    "XGBoost": {"n_estimators": 100},
    "CatBoost": {"iterations": 1000},
}


def compare(estimator: Any, folder: str) -> list[str]:
    (path,) = joblib.dump(estimator, Path(folder, "a.joblib"))
    source: Any = Folder(folder)
    jobs = {"bare": lambda: joblib.load(path), "ours": lambda: source.load(source.current("a"))}
    jobs["ours"]()
    bare, later = median_seconds(jobs, rounds=15).values()
    return [f"{bare * 1e6:,.0f} µs", f"{later / bare:.2f}"]


def main() -> None:
    ads = pd.read_csv(Path(os.environ["HOTSET_DATA"], "ads", "uk_train.csv.gz"))
    ads = with_more_columns(ads.sample(2000, random_state=0), 0)
    chosen = [entry for entry in entries() if entry.name in _MODELS]
    for entry in entries():
        if size := _DEFAULT_SIZES.get(entry.name):
            larger = entry.estimator.set_params(**size)
            chosen.append(entry._replace(name=f"{entry.name}, default size", estimator=larger))

    print_row(("model", "joblib.load", "Hotset, over that"), header=True)
    for entry in chosen:
        with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
            rows = ads[entry.columns].astype(entry.types)
            print_row((entry.name, *compare(entry.estimator.fit(rows, ads["price"]), folder)))


if __name__ == "__main__":
    main()
