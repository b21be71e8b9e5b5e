"""The CPU time of the cache's bookkeeping, learning included, in a small cache and a large one.

python -m benchmarks.cache_overhead [--quick]
"""

import argparse
import time
from collections.abc import Iterable, Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.cache_traces import print_table, zipf
from hotset_server.cache import Cache

ROUNDS = 5
LOAD_SECONDS = 5e-5
"""As for a small packed model."""


class Subject:
    """A full cache to time. It learns inline, so that no fit is skipped or goes uncounted."""

    def __init__(self, policy: str, residents: int) -> None:
        self._random = np.random.default_rng(0)
        self._residents = residents
        self._cache: Cache[str, bool] = Cache(residents, policy)
        self._ask(range(residents))

    def hit_and_miss(self, requests: int, skew: float) -> tuple[float, float]:
        """Seconds for a hit, and for a miss with its put and any eviction."""
        kept = np.array([int(key.rpartition("-")[2]) for key in self._cache])
        hit = self._ask(kept[zipf(self._random, len(kept), requests, skew)]) / requests
        # Each new key comes thrice in a row, so that even a wary policy evicts for some.
        new_keys = np.repeat(self._random.integers(10**9, size=requests // 12), 3)
        before = self._cache.stats().misses
        seconds = self._ask(new_keys)
        misses = self._cache.stats().misses - before
        return hit, (seconds - hit * (len(new_keys) - misses)) / misses

    def _ask(self, numbers: Iterable[int]) -> float:
        cache = self._cache
        keys = [f"make/model-{number}" for number in numbers]  # new strings, as off the wire
        started = time.process_time()
        for key in keys:
            if cache.get(key) is None:
                cache.put(key, True, LOAD_SECONDS, size=1)
        return time.process_time() - started


def rows(requests: int) -> Iterator[list[object]]:
    for policy in "adaptive", "damped-frequency", "lru":
        subjects = Subject(policy, 1000), Subject(policy, 100_000)
        # The sizes take turns, so that a busy moment on the machine slows both.
        skewed, even = (
            np.median(
                [[s.hit_and_miss(requests, skew) for s in subjects] for _ in range(ROUNDS)], 0
            )
            for skew in (1, 0)
        )
        accesses = {"hit, Zipf": skewed[:, 0], "hit, uniform": even[:, 0], "miss": even[:, 1]}
        for access, (few, many) in accesses.items():
            cells = [f"{seconds * 1e6:.1f} µs" for seconds in (few, many)]
            yield [f"`{policy}`", access, *cells, f"{many / few:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    requests = 10_000 if parser.parse_args().quick else 40_000
    header = ["Policy", "Access", "1,000 residents", "100,000 residents", "Growth"]
    with threadpool_limits(1):  # As in the server.
        print_table(header, rows(requests))


if __name__ == "__main__":
    main()
