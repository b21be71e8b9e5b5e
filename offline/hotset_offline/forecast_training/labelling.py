"""Sliding windows over a log, with their labels.

A *moment* is the start of a bucket. An example is a key at a moment: its window is the buckets
before, and its label is whether it is requested in those from then on.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hotset_offline.forecast_training.log import Log
from hotset_server.forecast.window import ForecastWindow, Matrix

Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


@dataclass(frozen=True, slots=True)
class LabelledWindows:
    """Windows of counts, each labelled with whether a request followed."""

    counts: Matrix
    labels: Flags
    available: int
    """How many there were to sample from."""

    def __len__(self) -> int:
        return len(self.labels)


def sample(
    log: Log, window: ForecastWindow, period: range, most: int, seed: int
) -> LabelledWindows:
    """Up to `most` examples, drawn evenly from those whose labels lie wholly within `period`.

    A key is an example only while its window holds a request, as a server knows no other keys.
    Moments with a gap in their horizon have no label, so they give none.
    """
    moments, waits = _labelled_moments(log, window, period), _waits(log)
    # Each example belongs to the last request in its window, so they can be counted and sampled
    # without a table of every key at every moment.
    first = np.searchsorted(moments, log.buckets, "right")
    reach = log.buckets + np.minimum(waits, window.history)
    ends = np.cumsum(np.searchsorted(moments, reach, "right") - first)
    available = int(ends[-1])

    chosen = np.sort(np.random.default_rng(seed).choice(available, min(most, available), False))
    rows = np.searchsorted(ends, chosen, "right")
    at = moments[first[rows] + chosen - np.r_[0, ends][rows]]
    labels = log.buckets[rows] + waits[rows] < at + window.horizon
    return LabelledWindows(_windows(log, window, log.keys[rows], at), labels, available)


def newcomers(log: Log, window: ForecastWindow, period: range) -> int:
    """How often in `period` a key was requested within the horizon, with none in its window."""
    moments = _labelled_moments(log, window, period)
    previous = log.buckets - np.roll(_waits(log), 1)
    since = np.maximum(log.buckets - window.horizon, previous + window.history)
    first, last = (np.searchsorted(moments, edge, "right") for edge in (since, log.buckets))
    return int(np.maximum(last - first, 0).sum())


def _labelled_moments(log: Log, window: ForecastWindow, period: range) -> Ints:
    gaps_before = np.r_[0, np.cumsum(~log.logged(window))]
    moments = np.arange(period.start, period.stop - window.horizon + 1)
    whole: Flags = gaps_before[moments + window.horizon] == gaps_before[moments]
    return moments[whole]


def _waits(log: Log) -> Ints:
    """For each row, the buckets until its key's next row; past any window if there is none."""
    same_key = np.r_[log.keys[1:] == log.keys[:-1], False]
    return np.where(same_key, np.diff(log.buckets, append=0), 2**40)


def _windows(log: Log, window: ForecastWindow, keys: Ints, moments: Ints) -> Matrix:
    cells = log.keys * len(log) + log.buckets
    known = log.logged(window)
    counts = np.empty((len(keys), window.history), np.float32)
    for column in range(window.history):
        buckets = moments - window.history + column
        wanted = keys * len(log) + buckets
        rows = np.minimum(np.searchsorted(cells, wanted), len(cells) - 1)
        found = np.where(cells[rows] == wanted, log.counts[rows], 0)
        counts[:, column] = np.where((buckets >= 0) & known[np.maximum(buckets, 0)], found, np.nan)
    return counts
