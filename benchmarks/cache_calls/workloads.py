"""The stores and the calls. Stores are built once, under benchmarks/work."""

import os
import shutil
import subprocess
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from benchmarks.cache_traces import public_traces, read_trace
from hotset_core.keys import lineage, normalise_key
from hotset_store.convert import convert
from hotset_store.versioned import is_store, open_store

WORK = Path("benchmarks/work/cache").resolve()
# The sized traces that have no more keys than the trained store has models.
TRACES = ("ebay_ads", "alibaba_models", "alibaba_adapters", "citibike", "azure_functions")

_SEGMENT_BY = ["make", "model", "trim"]
_NUMBERS = ["year", "mileage"]
_TREES = (10, 15, 20, 30, 40, 60)

Call = tuple[str, dict[str, Any]]


class Traffic(NamedTuple):
    """Calls in order, and the keys of the models that answer them."""

    name: str
    calls: list[Call]
    models: set[str]


def ads_file() -> Path:
    return public_traces().parent / "ads/carscom_2025.csv.gz"


def trained_store() -> Path:
    """What `hotset train` makes of the cars.com ads. It takes a few minutes."""
    if not is_store(str(path := WORK / "trained")):
        flags = ["--target", "price", "--segment-by", ",".join(_SEGMENT_BY), "--store", str(path)]
        subprocess.run([sys.executable, "-m", "hotset", "train", ads_file(), *flags], check=True)
    return path


def forest_store(kind: str, models: int) -> Path:
    """Random forests of six sizes, converted as `hotset import` does, a file for each segment.

    A target transform that cannot be packed makes them `joblib` models.
    """
    import pandas as pd
    from sklearn.compose import TransformedTargetRegressor
    from sklearn.ensemble import RandomForestRegressor

    path = WORK / f"{kind}-forests"
    if is_store(str(path)) and open_store(path).current(f"m{models - 1}"):
        return path
    ads = _ads(12_000 if kind == "packed" else 1_000).drop_nulls([*_NUMBERS, "price"])
    artifacts = []
    for trees in _TREES:
        estimator = RandomForestRegressor(trees, random_state=0)
        if kind == "joblib":
            estimator = TransformedTargetRegressor(estimator, func=np.sqrt, inverse_func=np.square)
        estimator.fit(pd.DataFrame(ads.select(_NUMBERS).to_dicts()), ads["price"].to_numpy())
        artifacts.append(convert(estimator).artifact)
    shutil.rmtree(draft := path.with_suffix(".draft"), ignore_errors=True)
    store = open_store(draft, create=True)
    store.publish_many((f"m{n}", artifacts[n % len(artifacts)]) for n in range(models))
    if (published := store.current("m0")) is None or published.kind != kind:
        raise SystemExit(f"these forests no longer become {kind} models")
    shutil.rmtree(path, ignore_errors=True)
    os.rename(draft, path)
    return path


def most_keys(traces: Sequence[str], count: int) -> int:
    return max(len(np.unique(_order(name, count))) for name in traces)


def real_orders(
    store: Path, traces: Sequence[str], count: int, *, forests: bool = False
) -> Iterator[Traffic]:
    """The start of each trace, with its keys given to the store's segments at random.

    A trained segment is asked about its own ads in turn, and a forest about any.
    """
    keys = sorted(open_store(store).keys())
    ads: dict[str, list[dict[str, Any]]] = defaultdict(list)
    if forests:
        ads |= dict.fromkeys(keys, _ads(1000).drop_nulls().select(_NUMBERS).to_dicts())
    else:
        for segment, features in _calls(40_000):
            ads[normalise_key(segment)].append(features)
    segments = np.random.default_rng(0).permutation([key for key in keys if key in ads])
    for name in traces:
        asked = segments[np.unique(_order(name, count), return_inverse=True)[1]].tolist()
        calls = [(key, ads[key][n % len(ads[key])]) for n, key in enumerate(asked)]
        yield Traffic(name, calls, set(asked))


def shuffled_ads(store: Path, count: int) -> Traffic:
    """Each ad asks for its own segment, and thin segments fall back."""
    calls, source = _calls(count), open_store(store)
    asked = {normalise_key(segment) for segment, _ in calls}
    models = {next(filter(source.current, lineage(key))) for key in asked}
    return Traffic("cars.com ads, shuffled", calls, models)


def budgets(store: Path, traffic: Traffic, shares: Sequence[float]) -> list[int]:
    """Shares of the memory that the traffic's models take. A whole share has room to spare."""
    source = open_store(store)
    current: Callable[[str], Any] = source.current
    own, shared = 0, set()
    for key in traffic.models:
        model = source.load(current(key))
        own += model.nbytes
        shared |= {model.shared} if model.shared else set()
    whole = own + sum(encoder.nbytes for encoder in shared)
    return [int(share * whole) if share < 1 else 4 * whole for share in shares]


def _calls(count: int) -> list[Call]:
    ads = _ads(count).drop_nulls(_SEGMENT_BY)
    asked = ("/".join(part.replace("/", " ") for part in row) for row in ads[_SEGMENT_BY].rows())
    return list(zip(asked, ads.drop("price", *_SEGMENT_BY).to_dicts(), strict=True))


def _ads(count: int) -> pl.DataFrame:
    return pl.read_csv(ads_file()).sample(count, shuffle=True, seed=0)


def _order(name: str, count: int) -> Any:
    return read_trace(public_traces() / "sized" / f"{name}.csv.gz").keys[:count]
