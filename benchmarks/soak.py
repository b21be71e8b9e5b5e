"""64 callers on a store ten times the memory limit, of packed and pickled models of every size.

Reports the kernel's high-water mark, drift, failures, and how much of the limit holds models once
the traffic stops. The store is generated, and takes ten times the limit on disk.
"""

import argparse
import asyncio
import random
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path
from statistics import median

import numpy as np
from lightgbm import LGBMRegressor
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.neighbors import KNeighborsRegressor

from hotset import AsyncClient, HotsetError
from hotset_core.sizes import KIB, MIB, format_size, parse_size
from hotset_server.cluster.processes import started_server
from hotset_store.convert import convert
from hotset_store.model.interface import Artifact
from hotset_store.versioned import open_store

_SIZES = (10 * KIB, 100 * KIB, MIB, 10 * MIB, 50 * MIB)
_CALLERS = 64
_BATCH_ROWS = 500
_FEATURES = [f"f{n}" for n in range(4)]


def _models() -> list[Artifact]:
    """For each size, a forest that packs and a nearest-neighbour model that cannot."""
    generator, estimators = np.random.default_rng(0), []

    def sample(rows: int) -> tuple[np.ndarray, np.ndarray]:
        return generator.normal(size=(rows, len(_FEATURES))), generator.normal(size=rows)

    for size in _SIZES:
        rows = min(size // 40, 10_000)
        estimators.append(
            ExtraTreesRegressor(size // (40 * rows), random_state=0).fit(*sample(rows))
        )
        estimators.append(KNeighborsRegressor(algorithm="kd_tree").fit(*sample(size // 52)))
    # Linear leaves do not pack, and LightGBM keeps its trees where Python cannot see them.
    estimators.append(LGBMRegressor(linear_tree=True, n_jobs=1, verbose=-1).fit(*sample(5000)))
    return [convert(estimator).artifact for estimator in estimators]


def _fill(path: Path, total: int) -> list[str]:
    def artifacts() -> Iterator[tuple[str, Artifact]]:
        written = 0
        for number, artifact in enumerate(cycle(_models())):
            if written >= total:
                return
            written += len(artifact.data)
            yield f"m{number}", artifact

    model_versions = open_store(path, create=True).publish_many(artifacts())
    kinds, sizes = Counter(r.kind for r in model_versions), [r.size for r in model_versions]
    print(f"{dict(kinds)}, {format_size(min(sizes))} to {format_size(max(sizes))}")
    return [model_version.key for model_version in model_versions]


async def _soak(address: str, keys: list[str], seconds: float) -> dict[str, str]:
    outcomes, resident, chance = Counter[str](), [], random.Random(0)
    deadline = time.monotonic() + seconds
    # Skewed, but not so much that the cache could hold all that is asked for.
    weights = [1 / (rank + 50) for rank in range(len(keys))]
    async with AsyncClient(address, timeout=300, retries=0) as client:

        async def caller() -> None:
            while time.monotonic() < deadline:
                (key,) = chance.choices(keys, weights)
                row = {name: chance.gauss() for name in _FEATURES}
                try:
                    if chance.random() < 0.05:
                        results = await client.predict_batch([(key, row)] * _BATCH_ROWS)
                    else:
                        results = [await client.predict(key, row)]
                except HotsetError as error:
                    results = [error]
                errors = (str(result) for result in results if isinstance(result, HotsetError))
                outcomes[next(errors, "")] += 1

        callers = asyncio.gather(*(caller() for _ in range(_CALLERS)))
        while not callers.done():
            resident.append((await client.stats())["rss_bytes"])
            await asyncio.sleep(0.25)
        await callers
        await asyncio.sleep(2)
        stats = await client.stats()

    limit, quarter = stats["memory_limit_bytes"], len(resident) // 4
    drift = median(resident[-quarter:]) - median(resident[quarter : 2 * quarter])
    answered = outcomes.pop("", 0)
    return {
        "memory limit": format_size(limit),
        "peak resident size (VmHWM)": f"{format_size(stats['peak_rss_bytes'])}",
        "drift, from the second quarter's median to the last's": format_size(drift),
        "calls answered": f"{answered:,}",
        "calls failed, with no retries": f"{outcomes.total():,} {dict(outcomes) or ''}".strip(),
        "loads, evictions": f"{stats['loads']:,}, {stats['evictions']:,}",
        "share of the limit that holds models when idle": f"{stats['resident_bytes'] / limit:.0%}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--memory-limit", default="1GiB", type=parse_size)
    parser.add_argument("--seconds", default=120, type=float)
    arguments = parser.parse_args()
    settings = {"memory_limit": arguments.memory_limit, "save_state": False}
    with tempfile.TemporaryDirectory() as store:
        keys = _fill(Path(store), 10 * arguments.memory_limit)
        with started_server(store, settings) as address:
            report = asyncio.run(_soak(address, keys, arguments.seconds))
    print("\n| | |\n|---|---|")
    for name, figure in report.items():
        print(f"| {name} | {figure} |")


if __name__ == "__main__":
    main()
