"""Traffic as each key's count in each bucket of time."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hotset_core.errors import InvalidArgumentError, ResourceExhaustedError
from hotset_server.forecast.window import ForecastWindow

MAX_SPAN = 10_000_000
MAX_CELLS = 2_000_000


@dataclass(frozen=True, slots=True)
class Log:
    """A row for each key and bucket that had requests, ordered by key and then by bucket."""

    start: int
    """When bucket 0 begins, in seconds."""
    keys: NDArray[np.int64]
    buckets: NDArray[np.int64]
    counts: NDArray[np.float32]
    active: NDArray[np.bool_]
    """For each bucket, whether the log has any row in it."""
    covered: NDArray[np.bool_]
    """For each bucket, False if it is known to be missing whatever its rows."""
    key_share: float = 1.0
    """The share of keys kept, under 1 if they had to be sampled."""

    def __len__(self) -> int:
        return len(self.active)

    def logged(self, window: ForecastWindow) -> NDArray[np.bool_]:
        """For each bucket, False if it is a gap."""
        return self.active if window.empty_is_gap else self.covered


def tally(frames: Iterable[pl.DataFrame], bucket: int, max_cells: int = MAX_CELLS) -> Log:
    """Add up frames of `time` (seconds), `key` and `count`, in any order and in bounded memory.

    Past `max_cells` rows, a sample of the keys is kept, each with all of its counts.
    """
    parts: list[pl.DataFrame] = []
    active: set[int] = set()
    stride = 1
    for frame in frames:
        frame = frame.select(
            "key", pl.col("count").cast(pl.Float64), bucket=(pl.col("time") // bucket).cast(int)
        )
        active.update(frame["bucket"].unique())
        _check_span(active, bucket)
        parts.append(_cells(frame, stride))
        # Merging only at twice the limit keeps the work linear.
        if sum(map(len, parts)) > 2 * max_cells:
            cells, stride = _merge(parts, stride, max_cells)
            parts = [cells]
    if parts:
        cells, stride = _merge(parts, stride, max_cells)
    if not parts or cells.is_empty():
        raise InvalidArgumentError("the log holds no requests")

    cells = cells.sort("key", "bucket")
    first = min(active)
    flags = np.bincount(np.array(list(active)) - first).astype(bool)
    return Log(
        start=first * bucket,
        keys=cells["key"].rle_id().cast(int).to_numpy(),
        buckets=cells["bucket"].to_numpy() - first,
        counts=cells["count"].cast(pl.Float32).to_numpy(),
        active=flags,
        covered=np.ones_like(flags),
        key_share=1 / stride,
    )


def _cells(frame: pl.DataFrame, stride: int) -> pl.DataFrame:
    kept = frame.filter(pl.col("count") > 0, pl.col("key").hash() % stride == 0)
    return kept.group_by("key", "bucket").agg(pl.col("count").sum())


def _merge(parts: list[pl.DataFrame], stride: int, most: int) -> tuple[pl.DataFrame, int]:
    cells = _cells(pl.concat(parts), stride)
    while len(cells) > most:
        stride *= 2
        cells = _cells(cells, stride)
    return cells, stride


def _check_span(active: set[int], bucket: int) -> None:
    if active and (span := max(active) - min(active) + 1) > MAX_SPAN:
        raise ResourceExhaustedError(
            f"the log runs from time {min(active) * bucket} to {max(active) * bucket}, which is "
            f"{span:,} buckets, past the limit of {MAX_SPAN:,}; look for a stray time, or use a "
            "longer --bucket"
        )
