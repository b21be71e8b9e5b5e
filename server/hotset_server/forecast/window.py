"""The sliding window, and the inputs that models take from it.

A window is one row of counts, oldest bucket first, with NaN for a gap. Training and serving both
encode it here. The encodings are part of the file format: a change needs a new version.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hotset_core.errors import InvalidArgumentError

Matrix = NDArray[np.float32]

MIN_BUCKET, MAX_BUCKET = 1, 7 * 86_400
MAX_BUCKETS = 512


@dataclass(frozen=True, slots=True)
class ForecastWindow:
    """From `history` buckets of `bucket` seconds, foresee a request in the next `horizon`."""

    bucket: int = 3600
    history: int = 48
    horizon: int = 2
    empty_is_gap: bool = True
    """Whether a bucket without a single request is missing from the log, or was merely quiet."""

    def __post_init__(self) -> None:
        for name, value, low, high in (
            ("the bucket, in seconds,", self.bucket, MIN_BUCKET, MAX_BUCKET),
            ("the history", self.history, 4, MAX_BUCKETS),
            ("the horizon", self.horizon, 1, MAX_BUCKETS),
        ):
            if not isinstance(value, int) or not low <= value <= high:
                raise InvalidArgumentError(f"{name} must be from {low} to {high:,}, not {value}")


def sequence(counts: Matrix) -> Matrix:
    """Two channels for each bucket: the log of its count, and 1 if it is a gap."""
    gaps = np.isnan(counts)
    return np.stack([_fill(np.log1p(counts), gaps), gaps], axis=-1, dtype=np.float32)


def summary(counts: Matrix) -> Matrix:
    """The log counts, then how busy, how steady and how well logged the recent spans were."""
    history = counts.shape[1]
    gaps = np.isnan(counts)
    levels = _fill(np.log1p(counts), gaps)
    present = counts > 0
    steadiness = _fill(present.astype(np.float32), gaps)
    spans = [2**power for power in range(history.bit_length()) if 2**power < history] + [history]
    means = [row[:, -span:].mean(axis=1) for row in (levels, steadiness, gaps) for span in spans]
    idle = np.argmax(present[:, ::-1], axis=1)
    return np.column_stack([levels, *means, levels.max(axis=1), np.log1p(idle)]).astype(np.float32)


def _fill(values: Matrix, gaps: NDArray[np.bool_]) -> Matrix:
    """A gap is not silence, so it takes the mean of the key's other buckets."""
    logged = np.maximum((~gaps).sum(axis=1, keepdims=True, dtype=np.float32), 1)
    means = np.where(gaps, 0, values).sum(axis=1, keepdims=True) / logged
    return np.where(gaps, means, values)
