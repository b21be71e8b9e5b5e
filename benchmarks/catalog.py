"""The catalog's learned structures against their classic twins, at equal bytes.

python -m benchmarks.catalog [--quick]
"""

import argparse
import os
import random
import string
import time
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from hotset_core.keys import join_key, lineage
from hotset_store.versioned.catalog.bloom import Bloom, Hashes
from hotset_store.versioned.catalog.index import BinarySearch, LearnedIndex
from hotset_store.versioned.catalog.sandwich import Sandwich
from hotset_store.versioned.catalog.snapshot import FILTER_BITS_PER_KEY, hash_key

LEAST_ADS = 10
ROUNDS = 5


class FencedSearch:
    """Binary search with the learned model's bytes spent on a table of every n-th hash."""

    def __init__(self, hashes: Hashes, nbytes: int) -> None:
        self._step = -(-len(hashes) // (nbytes // 8))
        self._hashes, self._fences = hashes.data, hashes[:: self._step].copy().data

    def __contains__(self, hashed: int) -> bool:
        stop = bisect_right(self._fences, hashed) * self._step
        high = min(stop, len(self._hashes))
        at = bisect_left(self._hashes, hashed, max(stop - self._step, 0), high)
        return at < high and self._hashes[at] == hashed


def hashes_of(keys: Sequence[str]) -> Hashes:
    return np.unique(np.array([hash_key(key) for key in keys], np.uint64))


def ad_keys(file: Path, *columns: str) -> Counter[str]:
    """The number of ads in each segment, parents included."""
    rows = pl.read_csv(file, columns=columns, infer_schema=False).select(columns).iter_rows()
    return Counter(key for row in rows for key in lineage(join_key(row)))


def misspelt(key: str, rng: random.Random) -> str:
    """A letter dropped, doubled or swapped with the next."""
    at = rng.randrange(len(key))
    head, letter, following, tail = key[:at], key[at], key[at + 1 : at + 2], key[at + 2 :]
    return head + rng.choice([following, letter * 2 + following, following + letter]) + tail


def workloads(data: Path) -> Iterator[tuple[str, list[str], dict[str, list[str]]]]:
    """Each catalog's members, and the kinds of strangers that it is asked about."""
    rng = random.Random(1)
    ads = ad_keys(data / "ads/carscom_2025.csv.gz", "make", "model", "trim")
    members = [key for key, count in ads.items() if count >= LEAST_ADS]
    words = ["".join(rng.choices(string.ascii_lowercase, k=7)) for _ in range(1000)]
    strangers = {
        f"trims with under {LEAST_ADS} ads": list(ads),
        "UK makes and models": list(ad_keys(data / "ads/uk_train.csv.gz", "make", "model")),
        "misspelt members (generated)": [misspelt(key, rng) for key in members * 10],
        "random words (generated)": ["/".join(rng.sample(words, 3)) for _ in range(20_000)],
    }
    yield "cars.com", members, strangers
    trace = pl.read_csv(data / "traces/sized/web.csv.gz", infer_schema=False)["key"].to_list()
    yield "web trace, first half", trace[: len(trace) // 2], {"the second half's new keys": trace}


def nanoseconds(ask: Callable[[], object], queries: int) -> float:
    def once() -> float:
        started = time.process_time()
        ask()
        return time.process_time() - started

    return min(once() for _ in range(ROUNDS)) / queries * 1e9


def judge(screen: Bloom | Sandwich, strangers: Sequence[str]) -> tuple[float, float]:
    """The share let through, and the time that a query takes."""
    queries = [(key, hash_key(key)) for key in strangers]

    def admitted() -> int:
        return sum(screen.admits(key, hashed) for key, hashed in queries)

    return admitted() / len(queries), nanoseconds(admitted, len(queries))


def compare_filters(data: Path) -> None:
    print(
        "| Members | Bytes | Asked about | Distinct | Plain lets in | Sandwiched lets in "
        "| Time, sandwiched / plain |\n|---|---|---|---|---|---|---|"
    )
    for name, listed, kinds in workloads(data):
        members = {hash_key(key): key for key in listed}
        hashes, nbytes = hashes_of(listed), len(members) * FILTER_BITS_PER_KEY // 8
        screens = Bloom.of(hashes, nbytes), Sandwich.of(hashes, nbytes, members)
        assert len({sum(map(len, screen.parts)) for screen in screens}) == 1
        assert all(judge(screen, list(members.values()))[0] == 1 for screen in screens)
        for kind, keys in kinds.items():
            strangers = sorted(set(keys).difference(listed))
            (plain, quick), (learned, slow) = (judge(screen, strangers) for screen in screens)
            print(
                f"| {name}: {len(members):,} | {nbytes:,} | {kind} | {len(strangers):,} "
                f"| {plain:.2%} | {learned:.2%} | {slow / quick:.1f} |"
            )


def search_time(index: BinarySearch | FencedSearch | LearnedIndex, queries: Sequence[int]) -> float:
    return nanoseconds(lambda: sum(hashed in index for hashed in queries), len(queries))


def compare_indexes(data: Path, sizes: Sequence[int]) -> None:
    trims = list(ad_keys(data / "ads/carscom_2025.csv.gz", "make", "model", "trim"))
    arrays = [("cars.com", hashes_of(trims))]
    arrays += [("generated", hashes_of([f"make/{n}" for n in range(size)])) for size in sizes]
    print(
        "\n| Keys | Model, bytes | Binary search, ns | With a table of equal bytes / binary "
        "| Learned / binary |\n|---|---|---|---|---|"
    )
    for name, hashes in arrays:
        # Members, since the filter has turned nearly all strangers away by then.
        queries = np.random.default_rng(0).choice(hashes, 50_000).tolist()
        learned = LearnedIndex(hashes)
        indexes = BinarySearch(hashes), FencedSearch(hashes, learned.model_bytes), learned
        assert all(hashed in index for index in indexes for hashed in queries[:1000])
        binary, fenced, modelled = (search_time(index, queries) for index in indexes)
        print(
            f"| {name}: {len(hashes):,} | {learned.model_bytes:,} | {binary:.0f} "
            f"| {fenced / binary:.2f} | {modelled / binary:.2f} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    data = Path(os.environ["HOTSET_DATA"])
    compare_filters(data)
    compare_indexes(data, [100_000] if quick else [100_000, 300_000, 1_000_000, 4_000_000])


if __name__ == "__main__":
    main()
