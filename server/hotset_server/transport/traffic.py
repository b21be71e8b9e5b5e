"""Counts and times calls, cheaply enough to be always on. Names are ours, never a caller's."""

import logging
from bisect import bisect_left
from collections import defaultdict
from typing import NamedTuple

_log = logging.getLogger(__name__)

LATENCY_BOUNDS = (
    *(0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05),
    *(0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0),
)
_PRICING_METHODS = ("Predict", "PredictBatch", "PredictStream", "ModelInfer")


class Totals(NamedTuple):
    """Calls since the start, and how many took up to each of `LATENCY_BOUNDS`, or longer."""

    calls: int
    failures: int
    buckets: list[int]


class Meter:
    """The calls of one method. For use from one event loop."""

    __slots__ = ("buckets", "method", "protocol", "seconds", "statuses")

    def __init__(self, protocol: str, method: str) -> None:
        self.protocol, self.method = protocol, method
        self.statuses: defaultdict[str, int] = defaultdict(int, OK=0)
        self.buckets = [0] * (len(LATENCY_BOUNDS) + 1)
        self.seconds = 0.0

    def record(self, status: str, seconds: float) -> None:
        self.statuses[status] += 1
        self.buckets[bisect_left(LATENCY_BOUNDS, seconds)] += 1
        self.seconds += seconds
        if status != "OK":
            # Not its message, which may name a feature's value.
            _log.debug("%s %s ended with %s", self.protocol, self.method, status)


class Traffic:
    """The meters of all methods, which `/metrics` reports."""

    def __init__(self) -> None:
        self.meters: dict[tuple[str, str], Meter] = {}

    def meter(self, protocol: str, method: str) -> Meter:
        return self.meters.setdefault((protocol, method), Meter(protocol, method))

    def pricing_totals(self) -> Totals:
        """Over the methods that price rows, by any protocol."""
        meters = [meter for meter in self.meters.values() if meter.method in _PRICING_METHODS]
        buckets = [sum(m.buckets[i] for m in meters) for i in range(len(LATENCY_BOUNDS) + 1)]
        calls = sum(buckets)
        return Totals(calls, calls - sum(meter.statuses["OK"] for meter in meters), buckets)
