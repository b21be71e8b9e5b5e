"""Predictive Marker (Lykouris and Vassilvitskii, 2018).

Marker, but the victim is the unmarked key predicted to return last. A miss on a key that was
evicted in this phase shows a wrong prediction, and lengthens the chain of evictions that led to it.
Once a chain is longer than the harmonic number of the cache's size, it evicts at random.
"""

import math
from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from hotset_server.cache.context import Context, Key, SavedState
from hotset_server.cache.policies.base import Item
from hotset_server.cache.policies.marker import Marker
from hotset_server.cache.policies.predicted import Predicted
from hotset_server.cache.predictors.base import Predictor


class PredictiveMarker(Marker):
    """The `predictive-marker` policy."""

    def __init__(self, context: Context, predictor: Predictor) -> None:
        super().__init__(context)
        self._predicted = Predicted(context, predictor, tier=lambda key: self._marks[key][0])
        self._chains: dict[Key, int] = {}  # for each victim of this phase, its chain's length

    def request(self, key: Key) -> None:
        super().request(key)
        self._predicted.request(key)

    def add(self, item: Item) -> None:
        super().add(item)
        self._predicted.add(item)
        self._chains.pop(item.key, None)

    def remove(self, key: Key) -> None:
        super().remove(key)
        self._predicted.remove(key)

    def evict(self, victim: Key, newcomer: Key | None) -> None:
        if self._is_marked(victim):
            self._chains.clear()
        self._chains[victim] = self._chain_length(newcomer)
        super().evict(victim, newcomer)

    def victims(self, newcomer: Key | None) -> Iterator[tuple[Key, float]]:
        by_prediction = self._predicted.victims(newcomer)
        if self._chain_length(newcomer) <= _harmonic(len(self._marks)):
            yield from by_prediction
            return
        yield from takewhile(lambda pair: not self._is_marked(pair[0]), super().victims(newcomer))
        # Going further starts a phase, in which this miss is clean.
        yield from (victim for victim in by_prediction if self._is_marked(victim[0]))

    @property
    def overhead_bytes(self) -> int:
        return super().overhead_bytes + self._predicted.overhead_bytes + 200 * len(self._chains)

    def save_state(self) -> SavedState:
        return self._predicted.save_state()

    def load_state(self, saved: SavedState) -> None:
        self._predicted.load_state(saved)

    def close(self) -> None:
        self._predicted.close()

    def _chain_length(self, newcomer: Key | None) -> int:
        return self._chains.get(newcomer, 0) + 1


def _harmonic(k: int) -> float:
    """Close enough to have the same whole part as 1 + 1/2 + ... + 1/k."""
    return math.log(k + 0.5) + np.euler_gamma if k > 1 else 1
