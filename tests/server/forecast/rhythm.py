"""Generated traffic in shifts, and a forecaster that knows their rhythm."""

import numpy as np

from hotset_offline.simulation.replay import Trace
from hotset_server.forecast.forecaster import Forecaster
from hotset_server.forecast.window import ForecastWindow, summary

SHIFTS, SHIFT_SIZE = 4, 5


def shift_keys(bucket):
    """The keys that are requested in a bucket. They come back every `SHIFTS` buckets."""
    return [f"shift{bucket % SHIFTS}/{member}" for member in range(SHIFT_SIZE)]


def echo(bucket=60, history=8, **settings):
    """Expects whatever was requested `SHIFTS` buckets before the coming one."""
    width = summary(np.zeros((1, history), np.float32)).shape[1]
    matrix = np.zeros((width, 1), np.float32)
    matrix[history - SHIFTS] = 12
    weights = {
        "centre": np.zeros(width, np.float32),
        "scale": np.ones(width, np.float32),
        "dense0": matrix,
        "dense0.bias": np.array([-5], np.float32),
    }
    return Forecaster("logistic", ForecastWindow(bucket, history, 1, **settings), weights)


def trace_of(requests):
    """A trace of (time, key) pairs, in which every model has size and cost 1."""
    times, keys = zip(*requests, strict=True)
    names, numbers = np.unique(keys, return_inverse=True)
    ones = np.ones(len(keys), np.int64)
    return Trace("generated", numbers, names.tolist(), ones, ones * 1.0, np.array(times, float))


def shifts(buckets, bucket=60):
    """Each of a bucket's keys is requested twice in it."""
    return [
        (number * bucket + turn, key)
        for number in buckets
        for turn, key in enumerate(2 * shift_keys(number))
    ]
