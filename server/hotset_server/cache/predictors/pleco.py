"""PLECO (Anderson, Kumar, Tomkins and Vassilvitskii, 2014): power law with exponential cutoff.

A request d steps back weighs `(d + 10)^-1.8 * exp(-d / 670)`. A key's share p of all the weight is
its chance of coming next, so it is expected at `t - 1 + 1 / p`.
"""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from hotset_server.cache.context import Context, Key
from hotset_server.cache.predictors.base import Predictor

# A request further back than this weighs under a ten-billionth of the latest.
_WINDOW = 8192
_STEPS = np.arange(1, _WINDOW + 1)
_WEIGHTS = (_STEPS + 10.0) ** -1.8 * np.exp(-_STEPS / 670)
_TOTALS = np.cumsum(_WEIGHTS)


class Pleco(Predictor):
    """The `pleco` predictor."""

    def __init__(self, context: Context) -> None:
        self._start = context.clock.now
        self._recent: deque[tuple[int, int]] = deque()
        self._times: dict[int, list[int]] = {}  # by hash, so that no key is kept alive

    def observe(self, key: Key, now: int) -> None:
        while self._recent and self._recent[0][0] <= now - _WINDOW:
            _, expired = self._recent.popleft()
            del self._times[expired][0]
            if not self._times[expired]:
                del self._times[expired]
        self._recent.append((now, hash(key)))
        self._times.setdefault(hash(key), []).append(now)

    def predict(self, keys: Sequence[Key]) -> Sequence[float]:
        return [self._arrival(self._times.get(hash(key))) for key in keys]

    @property
    def overhead_bytes(self) -> int:
        return 170 * len(self._recent) + 230 * len(self._times)

    def _arrival(self, times: list[int] | None) -> float:
        if times is None:
            return math.inf
        last = times[-1]
        total = _TOTALS[min(max(last - self._start, 1), _WINDOW) - 1]
        return float(last - 1 + total / _WEIGHTS[last - np.array(times)].sum())
