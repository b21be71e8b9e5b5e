"""The recent counts of the keys that a server has seen."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hotset_core.batch import Floats, Rows
from hotset_server.forecast import archive
from hotset_server.forecast.window import ForecastWindow, Matrix

Tally = Mapping[str, list[float]]
"""One bucket's accesses: each key's count, and its size and cost."""

_KIND = "forecast history"


@dataclass(frozen=True, slots=True)
class CountHistory:
    """Each key's requests in the latest buckets, with its size and cost.

    Never changed once made, so the event loop may read one while a thread makes the next.
    """

    latest: int
    """The number of the newest bucket, counted from the clock's zero."""
    rows: dict[str, int]
    counts: Matrix
    """A window for each key."""
    totals: Matrix
    """All requests in each bucket, or NaN for a gap."""
    sizes: Floats
    costs: Floats
    key_bytes: int

    @classmethod
    def blank(cls, window: ForecastWindow, latest: int) -> Self:
        counts = np.empty((0, window.history), np.float32)
        totals = np.full(window.history, np.nan, np.float32)
        return cls(latest, {}, counts, totals, np.empty(0), np.empty(0), 0)

    def extended(
        self, bucket: int, tally: Tally, window: ForecastWindow, max_keys: int
    ) -> "CountHistory":
        """With a bucket's accesses added. Any buckets skipped on the way to it are gaps."""
        rows = dict(self.rows)
        touched = np.array([rows.setdefault(key, len(rows)) for key in tally], np.intp)
        counts = np.nan_to_num(_slid(self.counts, bucket - self.latest, len(rows)), copy=False)
        (totals,) = _slid(self.totals[None], bucket - self.latest, 1)

        sizes, costs = (np.pad(old, (0, len(rows) - len(old))) for old in (self.sizes, self.costs))
        requests, sizes[touched], costs[touched] = np.reshape(list(tally.values()), (-1, 3)).T
        counts[touched, -1] += requests
        if tally or not window.empty_is_gap:
            totals[-1] = np.nan_to_num(totals[-1]) + requests.sum()

        busiest = _busiest(counts, max_keys)
        counts = counts[busiest]
        counts[:, np.isnan(totals)] = np.nan
        names = list(rows)
        keys = [names[row] for row in busiest.tolist()]
        return _indexed(bucket, keys, counts, totals, sizes[busiest], costs[busiest])

    def skipped_to(self, bucket: int, window: ForecastWindow) -> "CountHistory":
        """With gaps up to and including that bucket."""
        return self.extended(bucket, {}, replace(window, empty_is_gap=True), len(self.rows))

    def dumps(self, window: ForecastWindow) -> bytes:
        header = {"bucket": window.bucket, "latest": self.latest, "keys": list(self.rows)}
        arrays = {name: getattr(self, name) for name in ("counts", "totals", "sizes", "costs")}
        return archive.pack(_KIND, header, arrays)

    @staticmethod
    def load(path: str, window: ForecastWindow) -> "CountHistory":
        def build(header: dict[str, Any], arrays: archive.Arrays) -> CountHistory:
            keys = list(map(str, header["keys"]))
            counts, totals = (arrays[name].astype(np.float32) for name in ("counts", "totals"))
            if (header["bucket"], totals.shape) != (window.bucket, (window.history,)):
                raise ValueError("it was saved with another bucket or history")
            counts = counts.reshape(len(set(keys)), window.history)
            sizes, costs = (arrays[name].reshape(len(keys)) * 1.0 for name in ("sizes", "costs"))
            if not all(0 <= value < np.inf for value in (*sizes, *costs)):
                raise ValueError("it has a size or cost that cannot be")
            return _indexed(int(header["latest"]), keys, counts, totals, sizes, costs)

        return archive.unpack(path, _KIND, build)


def _slid(counts: Matrix, steps: int, rows: int) -> Matrix:
    """The windows that many buckets on, among so many rows. A clock set back moves nothing."""
    slid = np.full((rows, counts.shape[1]), np.nan, np.float32)
    kept = counts[:, max(steps, 0) :]
    slid[: len(kept), : kept.shape[1]] = kept
    return slid


def _busiest(counts: Matrix, most: int) -> Rows:
    """The rows with any request, or as many as fit. Ties go to the newer key."""
    requests = counts.sum(axis=1)
    rows = np.argsort(requests, kind="stable")[-most:]
    return np.sort(rows[requests[rows] > 0])


def _indexed(
    latest: int, keys: list[str], counts: Matrix, totals: Matrix, sizes: Floats, costs: Floats
) -> CountHistory:
    rows = {key: row for row, key in enumerate(keys)}
    return CountHistory(latest, rows, counts, totals, sizes, costs, sum(map(sys.getsizeof, keys)))
