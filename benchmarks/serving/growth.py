"""How cost grows at ten times the models, rows and callers, and what a cold page cache costs."""

import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median

import joblib

from benchmarks.serving import contenders, fleet
from benchmarks.serving.races import MODELS, Row, hit_rate, mixed_batch, tenth_of
from benchmarks.serving.traffic import PREDICT, Effort, Traffic, compare
from hotset.cli.pricers import open_pricer
from hotset_store import modelfile
from hotset_store.versioned import open_store


def more_models(effort: Effort) -> Iterator[Row]:
    few, many = MODELS // 2, 5 * MODELS
    with (
        contenders.hotset(fleet.packed_store(many), "--cache-budget", str(tenth_of(many))) as large,
        contenders.hotset(fleet.packed_store(few), "--cache-budget", str(tenth_of(few))) as small,
    ):
        ours, base = compare(
            effort,
            Traffic(large.address, PREDICT, fleet.zipf(many, 100_000, seed=0)).run,
            Traffic(small.address, PREDICT, fleet.zipf(few, 100_000, seed=0)).run,
        )
        yield Row(
            f"time per call, {many:,} models, a cache of a tenth",
            f"{ours}, {hit_rate(large.address):.0%} hits",
            f"{few:,} models",
            f"{base}, {hit_rate(small.address):.0%} hits",
            base.rate / ours.rate,
        )


def more_callers(effort: Effort) -> Iterator[Row]:
    with contenders.hotset(fleet.packed_store(MODELS)) as us:
        runs = (Traffic(us.address, PREDICT, callers=callers).run for callers in (250, 25))
        ours, base = compare(effort, *runs)
    yield Row(
        "time per call, 250 in flight", str(ours), "25 in flight", str(base), base.rate / ours.rate
    )


def more_rows(effort: Effort) -> Iterator[Row]:
    with (
        contenders.hotset(fleet.packed_store(MODELS)) as us,
        open_pricer(server=us.address) as pricer,
    ):
        batches = [mixed_batch(rows, models=20) for rows in (1_000_000, 100_000)]
        rounds = [[_timed(pricer.price, b) for b in batches] for _ in range(effort.repeats + 1)]
    ours, base = map(median, zip(*rounds, strict=True))
    work = "time for a batch of 1,000,000 rows over 20 models, client included"
    yield Row(work, f"{ours:.2f} s", "100,000 rows", f"{base:.3f} s", ours / base)


def cold_loads(effort: Effort) -> Iterator[Row]:
    path, folder = fleet.packed_store(MODELS), fleet.joblib_folder(MODELS)
    model_versions = [open_store(path).current(f"m{n}") for n in range(20 * effort.repeats)]
    ours = median(
        _cold(modelfile.load, path / model_version.file)
        for model_version in model_versions
        if model_version
    )
    theirs = median(_cold(joblib.load, folder / f"m{n}.joblib") for n in range(len(model_versions)))
    work = "speed of a load with a cold page cache"
    yield Row(
        work, f"{ours * 1e6:,.0f} µs", "`joblib.load`", f"{theirs * 1e6:,.0f} µs", theirs / ours
    )


def _cold(load: Callable[[str], object], file: Path) -> float:
    with file.open("rb") as opened:
        os.fsync(opened.fileno())
        os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return _timed(load, str(file))


def _timed(work: Callable[..., object], argument: object) -> float:
    start = time.perf_counter()
    work(argument)
    return time.perf_counter() - start
