"""How the policies stand up to generated loops, scans and shifts, and to a predictor that lies.

python -m benchmarks.cache_stress [--quick]
"""

import argparse
import math
from collections.abc import Iterator, Sequence
from unittest.mock import patch

import numpy as np

from benchmarks.cache_traces import hard_patterns, print_table, trace_of
from hotset_offline.simulation.replay import Trace, replay
from hotset_server.cache.context import Key
from hotset_server.cache.predictors.noisy import Noisy
from hotset_server.cache.registry import PREDICTORS


class Liar(Noisy):
    """Knows the future and reverses it: the key that is needed next is said to return last."""

    def predict(self, keys: Sequence[Key]) -> Sequence[float]:
        return [2**32 - arrival for arrival in super().predict(keys)]


def against_lru(trace: Trace, policy: str, slots: int) -> float:
    return replay(trace, policy, slots).misses / replay(trace, "lru", slots).misses


def lied_to(slots: int, count: int) -> Iterator[tuple[str, float, float, float]]:
    """Misses over the optimum's: the proven bound, `predictive-marker`, and `blind-oracle`."""
    loop = trace_of("loop of k + 1 keys", np.arange(count) % (slots + 1))
    uniform = trace_of(
        "k + 1 keys at random", np.random.default_rng(0).integers(slots + 1, size=count)
    )
    for trace in loop, uniform:
        optimum = replay(trace, "belady", slots).misses
        with patch.dict(PREDICTORS, liar=Liar):
            careful = replay(trace, "predictive-marker:liar", slots).misses
            blind = replay(trace, "blind-oracle:liar", slots).misses
        yield trace.name, 4 * math.log(slots), careful / optimum, blind / optimum


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    sizes = (
        [(100, 10_000)]
        if parser.parse_args().quick
        else [(20, 10_000), (100, 30_000), (1000, 100_000)]
    )
    patterns = zip(*(hard_patterns(slots, count) for slots, count in sizes), strict=True)
    print_table(
        ["`adaptive` misses over LRU's", *(f"{slots:,} slots" for slots, _ in sizes)],
        (
            [traces[0].name]
            + [
                against_lru(t, "adaptive", slots)
                for t, (slots, _) in zip(traces, sizes, strict=True)
            ]
            for traces in patterns
        ),
    )
    header = ["Lied to, k = 100", "4 ln k", "`predictive-marker`", "`blind-oracle`"]
    print_table(header, lied_to(100, 30_000))


if __name__ == "__main__":
    main()
