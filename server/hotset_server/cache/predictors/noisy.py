"""For the simulator alone: the true next arrival, plus log-normal noise of spread `sigma`."""

import math
from collections.abc import Mapping, Sequence
from random import Random
from typing import ClassVar

from hotset_server.cache.context import Context, Key
from hotset_server.cache.options import Number, Option
from hotset_server.cache.predictors.base import Predictor

_LARGEST_EXPONENT = 700


class Noisy(Predictor):
    """The `noisy` predictor.

    With no `sigma`, every arrival is late by just 1, so their order is the truth.
    """

    OPTIONS: ClassVar[Mapping[str, Option]] = {"sigma": Number(0, low=0)}
    NEEDS_FUTURE = True

    def __init__(self, context: Context) -> None:
        assert context.future is not None
        self._future = context.future
        self._sigma: float = context.options.get("sigma", 0)
        self._random = Random(f"noise {context.seed}")
        self._arrivals: dict[Key, float] = {}

    def observe(self, key: Key, now: int) -> None:
        noise = math.exp(min(self._random.gauss(0, self._sigma), _LARGEST_EXPONENT))
        self._arrivals[key] = self._future[now - 1] + noise

    def predict(self, keys: Sequence[Key]) -> Sequence[float]:
        return [self._arrivals.get(key, math.inf) for key in keys]
