"""What a forecaster expects of the coming buckets."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hotset_core.batch import Floats
from hotset_server.forecast.forecaster import Forecaster
from hotset_server.forecast.history import CountHistory

_LIKELY = 0.5
_SUREST = 1 - 1e-6


@dataclass(frozen=True, slots=True)
class Outlook:
    """One forecast: each key's expected requests, and the counts that it was made from.

    With only a history, there is no forecast: nothing is expected of any key.
    """

    history: CountHistory
    expected: Floats = field(default_factory=lambda: np.empty(0))
    """For each of the history's rows, the expected requests within the horizon."""
    traffic: float = 1.0
    """The expected requests of all keys."""
    likely: Sequence[str] = ()
    """The keys that are more likely to be requested than not, likeliest first."""
    error: str = ""

    @classmethod
    def of(cls, history: CountHistory, forecaster: Forecaster) -> "Outlook":
        if not history.rows:
            return cls(history)
        chances = forecaster.chances(history.counts)
        if np.isnan(chances).any():
            raise ValueError("the model's answer is not a number")
        # Requests that come at random have a chance of 1 - exp(-expected) to come at all.
        expected = -np.log1p(-np.minimum(chances, _SUREST))
        usual = float(np.nanmean(history.totals)) * forecaster.window.horizon
        keys, order = list(history.rows), np.argsort(-chances, kind="stable")
        likely = [keys[row] for row in order[chances[order] >= _LIKELY].tolist()]
        return cls(history, expected, max(usual, float(expected.sum()), 1), likely)

    def rate(self, key: str, seen: float) -> float:
        """A key's expected share of the requests, given how many it has had since the forecast."""
        row = self.history.rows.get(key) if len(self.expected) else None
        return ((0 if row is None else self.expected.item(row)) + seen) / self.traffic
