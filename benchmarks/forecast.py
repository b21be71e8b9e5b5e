"""The six forecasters on the hourly logs, and what the default one does for a cache.

python -m benchmarks.forecast [--quick] [--only models|replay]
"""

import argparse
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import polars as pl

from hotset_offline.forecast_training import evaluation, training
from hotset_offline.forecast_training.log import Log, tally
from hotset_offline.forecast_training.spec import ForecasterSpec, can_train
from hotset_offline.simulation.forecast_replay import replay_with_forecaster
from hotset_offline.simulation.replay import Trace, replay
from hotset_server.forecast.forecaster import Forecaster
from hotset_server.forecast.scorers import SCORERS
from hotset_server.forecast.window import ForecastWindow

LOGS = ("alibaba_models", "wikipedia_top1000")
HOUR = 3600
SEED = 0
BUDGET_SHARES = (0.05, 0.2)
SETUPS = (  # A policy, whether it has a forecaster, and whether that prefetches.
    ("lru", False, False),
    ("lru:forecast", True, False),
    ("lru", True, True),
    ("lru:forecast", True, True),
    ("predictive-marker", False, False),
    ("predictive-marker:forecast", True, False),
    ("adaptive", False, False),
    ("adaptive", True, True),
)


def read(name: str) -> pl.DataFrame:
    path = Path(os.environ["HOTSET_DATA"], "traces", "hourly", f"{name}.csv.gz")
    return pl.read_csv(path, schema_overrides={"key": pl.String})


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |", flush=True)


def compare_models(name: str, spec: ForecasterSpec) -> None:
    log = tally([read(name)], HOUR)
    result = evaluation.evaluate(log, spec, list(filter(can_train, SCORERS)))
    print_table(
        f"{name}, empty hours as {'gaps' if spec.window.empty_is_gap else 'zeros'}: "
        f"{result.training_examples:,} training and {result.test_examples:,} test windows, "
        f"{result.positive_share:.1%} positive, {result.unforeseeable_share:.1%} unforeseeable",
        ["Model", "Accuracy", "Precision", "Recall", "At 80% recall", "At the rule's recall"],
        (
            [f"`{model}`", *(f"{100 * share:.1f}" for share in shares)]
            for model, *shares in map(astuple, result.models)
        ),
    )


def thinned(counts: pl.DataFrame, most: int) -> tuple[pl.DataFrame, int]:
    """Keep each request with a chance of one in the least power of ten that leaves `most`."""
    requests = counts["count"].to_numpy()
    one_in = 10 ** max(0, math.ceil(math.log10(requests.sum() / most)))
    kept = np.random.default_rng(SEED).binomial(requests, 1 / one_in)
    return counts.with_columns(count=kept), one_in


def spread(name: str, log: Log, first: int) -> Trace:
    """The requests from a bucket on, each at a random time in its hour, for models of one size."""
    later = log.buckets >= first
    keys, hours = (
        np.repeat(column[later], log.counts[later].astype(int))
        for column in (log.keys, log.buckets)
    )
    times = log.start + HOUR * (hours + np.random.default_rng(SEED).random(len(hours)))
    order = np.argsort(times)
    names, numbers = np.unique(keys[order], return_inverse=True)
    ones = np.ones(len(times), np.int64)
    return Trace(name, numbers, list(map(str, names)), ones, ones * 1.0, times[order])


def replay_rows(trace: Trace, slots: int, forecaster: Forecaster) -> Iterable[list[str]]:
    for policy, forecasts, prefetch in SETUPS:
        if forecasts:
            run = replay_with_forecaster(trace, policy, slots, forecaster, prefetch=prefetch)
            outcome, stats = run.outcome, run.stats
            figures = [outcome.misses, run.loads, stats.prefetches_used, stats.prefetches_wasted]
            assert not stats.forecast_failures, stats.forecast_error
        else:
            outcome = replay(trace, policy, slots)
            figures = [outcome.misses, outcome.misses, 0, 0]
        assert not outcome.predictor_failures
        label = f"`{policy}`" + ", prefetch" * prefetch
        yield [f"{slots:,}", label, *(f"{figure:,}" for figure in figures)]


def compare_caches(name: str, spec: ForecasterSpec, most_requests: int) -> None:
    counts, one_in = thinned(read(name), most_requests)
    log = tally([counts], HOUR)
    cut = training.split(log, len(log), evaluation.TEST_SHARE)
    forecaster = training.train(training.training_split(log, spec, cut), spec)
    trace = spread(name, log, cut)
    budgets = [round(share * len(trace.names)) for share in BUDGET_SHARES]
    print_table(
        f"{name}, 1 request in {one_in:,}, hourly counts spread over each hour: {len(trace):,} "
        f"requests for {len(trace.names):,} keys in the {len(log) - cut} hours after training",
        ["Slots", "Policy", "Misses", "Loads", "Prefetches used", "Wasted"],
        (row for slots in budgets for row in replay_rows(trace, slots, forecaster)),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer windows, epochs and requests")
    parser.add_argument("--only", choices=["models", "replay"])
    args = parser.parse_args()
    spec = ForecasterSpec(max_examples=3000, epochs=2) if args.quick else ForecasterSpec()
    if args.only != "replay":
        for name in LOGS:
            compare_models(name, spec)
        compare_models(LOGS[0], replace(spec, window=ForecastWindow(empty_is_gap=False)))
    if args.only != "models":
        for name in LOGS:
            compare_caches(name, spec, 50_000 if args.quick else 2_000_000)


if __name__ == "__main__":
    main()
