"""Evict whatever is predicted to return last, and the least recently used among equals.

This is `blind-oracle` (Lykouris and Vassilvitskii, 2018). With a predictor that only tells
absent keys from present ones, it is LRU that lets the absent go first: `lru:forecast`.
"""

from collections.abc import Callable, Iterator

from hotset_server.cache.context import Context, Key, SavedState
from hotset_server.cache.policies.base import Item, Policy
from hotset_server.cache.predictors.base import Predictor
from hotset_server.cache.predictors.isolated import UNKNOWN, IsolatedPredictor
from hotset_server.cache.ranking import Ranking


class Predicted(Policy):
    """Evicts the resident that a predictor expects last.

    Asks for predictions only when a victim is wanted, so that hits stay cheap.

    Keys whose prediction failed go last, in LRU order. A lower `tier` goes before all else.
    """

    def __init__(
        self, context: Context, predictor: Predictor, tier: Callable[[Key], float] = lambda key: 0
    ) -> None:
        super().__init__(context)
        self._predictor = IsolatedPredictor(context, predictor)
        self._tier = tier
        self._epoch = 0
        self._used_at: dict[Key, int] = {}
        self._stale: dict[Key, None] = {}
        self._order: Ranking[tuple[float, ...]] = Ranking()

    def request(self, key: Key) -> None:
        self._predictor.observe(key, self.clock.now)
        if key in self._used_at:
            self._touch(key)

    def add(self, item: Item) -> None:
        self._touch(item.key)

    def remove(self, key: Key) -> None:
        del self._used_at[key]
        self._stale.pop(key, None)
        if key in self._order:
            del self._order[key]

    def victims(self, newcomer: Key | None) -> Iterator[tuple[Key, float]]:
        self._refresh()
        for key, _ in self._order.ascending():
            yield key, self._worth(key)

    def _refresh(self) -> None:
        epoch = self._predictor.epoch
        keys = list(self._stale if epoch == self._epoch else self._used_at)
        self._epoch, self._stale = epoch, {}
        for key, arrival in zip(keys, self._predictor.predict(keys), strict=True):
            self._order[key] = self._tier(key), -arrival, self._used_at[key]

    def _worth(self, key: Key) -> float:
        """One request over the time until it is due, or overdue."""
        arrival = -self._order[key][1]
        due = self._used_at[key] if arrival == UNKNOWN else arrival
        return 1 / (abs(due - self.clock.now) + 1)

    @property
    def overhead_bytes(self) -> int:
        own = 300 * len(self._used_at) + self._order.overhead_bytes
        return own + self._predictor.overhead_bytes

    def save_state(self) -> SavedState:
        saved = self._predictor.save_state()
        return saved | {"has_predictor": bool(saved)}

    def load_state(self, saved: SavedState) -> None:
        if saved["has_predictor"]:
            self._predictor.load_state(saved)

    def close(self) -> None:
        self._predictor.close()

    def _touch(self, key: Key) -> None:
        self._used_at[key] = self.clock.now
        self._stale[key] = None
