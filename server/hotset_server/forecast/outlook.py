"""What a forecaster expects of the coming buckets."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hotset_server.forecast.forecaster import Forecaster
from hotset_server.forecast.history import History
from hotset_store.columns import Floats

LIKELY = 0.5
_SUREST = 1 - 1e-6


class Prospect(NamedTuple):
    key: str
    size: int
    cost: float
    rate: float


@dataclass(frozen=True, slots=True)
class Outlook:
    """The arrays follow the history's rows, and are empty if there is no forecast."""

    history: History
    chances: Floats
    expected: Floats
    """Each key's expected requests within the horizon."""
    traffic: float = 1.0
    """The expected requests of all keys."""
    error: str = ""

    @classmethod
    def blind(cls, history: History, error: str = "") -> "Outlook":
        return cls(history, np.empty(0), np.empty(0), error=error)

    @classmethod
    def of(cls, history: History, forecaster: Forecaster) -> "Outlook":
        if not history.rows:
            return cls.blind(history)
        chances = forecaster.chances(history.counts)
        if np.isnan(chances).any():
            raise ValueError("the model's answer is not a number")
        # Requests that come at random have a chance of 1 - exp(-expected) to come at all.
        expected = -np.log1p(-np.minimum(chances, _SUREST))
        traffic = float(np.nanmean(history.totals)) * forecaster.window.horizon
        return cls(history, chances, expected, max(traffic, float(expected.sum()), 1))

    def rate(self, key: str, seen: float = 0) -> float:
        """A key's expected share of the requests, given how many it has had since the forecast."""
        row = self.history.rows.get(key) if len(self.expected) else None
        return ((0 if row is None else self.expected.item(row)) + seen) / self.traffic

    def likely(self) -> list[Prospect]:
        """The keys that are more likely to be requested than not."""
        keys, sizes, costs = list(self.history.rows), self.history.sizes, self.history.costs
        return [
            Prospect(keys[row], int(sizes[row]), costs.item(row), self.rate(keys[row]))
            for row in np.flatnonzero(self.chances >= LIKELY).tolist()
        ]
