"""The arrival classifier (Janardhan) as a predictor: the least expected key is due last.

A key with no request in its window is never due. `hotset_server.forecast` does the forecasting.
"""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar, Protocol, cast

from hotset_core.errors import InvalidArgumentError
from hotset_server.cache.context import Context, Key
from hotset_server.cache.options import Live, Option
from hotset_server.cache.predictors.base import Predictor


class RateForecast(Protocol):
    """What the predictor needs of a running forecaster."""

    @property
    def epoch(self) -> int:
        """Changes whenever the rates do."""

    def rate(self, key: str) -> float: ...


class Forecast(Predictor):
    """The `forecast` predictor."""

    OPTIONS: ClassVar[Mapping[str, Option]] = {"forecaster": Live()}

    def __init__(self, context: Context) -> None:
        if (live := context.options.get("forecaster")) is None:
            raise InvalidArgumentError(
                "the forecast predictor needs a forecaster: make a file with `hotset forecast "
                "train`, and name it in the `forecaster` setting or with --forecaster"
            )
        self._live = cast(RateForecast, live)
        self._now = self._forecast_at = 0
        self._epoch = -1

    @property
    def epoch(self) -> int:
        return self._live.epoch

    def observe(self, key: Key, now: int) -> None:
        self._now = now

    def predict(self, keys: Sequence[Key]) -> Sequence[float]:
        # Counting every wait from one moment keeps earlier answers comparable with later ones.
        if self._epoch != self.epoch:
            self._epoch, self._forecast_at = self.epoch, self._now
        rates = (self._live.rate(cast("str", key)) for key in keys)
        return [self._forecast_at + 1 / rate if rate else math.inf for rate in rates]
