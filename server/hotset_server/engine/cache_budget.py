"""Divides the cache's budget between models and the encoders that they share."""

from collections import Counter

from hotset_server.cache import Cache
from hotset_server.engine.loader import Loaded
from hotset_store.model.interface import Shared


class CacheBudget:
    """The cache as the ledger sees it: its models, and each shared encoder counted once."""

    def __init__(self, cache: Cache[str, Loaded]) -> None:
        self._cache = cache
        self._users: Counter[Shared] = Counter()
        self._shared_bytes = 0
        self.budget = cache.budget

    @property
    def used(self) -> int:
        return self._cache.used + self._shared_bytes

    def resize(self, budget: int) -> None:
        self.budget = budget
        self.fit()

    def add(self, loaded: Loaded) -> None:
        """Count the encoder of a model before it is offered. `fit` then makes room for it."""
        if (shared := loaded.model.shared) is None:
            return
        if loaded.size + shared.nbytes > self.budget:
            # At its whole size the cache declines it, and evicts nothing for it.
            loaded.size += shared.nbytes
        if shared not in self._users:
            self._shared_bytes += shared.nbytes
        self._users[shared] += 1

    def remove(self, loaded: Loaded) -> None:
        if (shared := loaded.model.shared) is not None:
            self._users[shared] -= 1
            if not self._users[shared]:
                del self._users[shared]
                self._shared_bytes -= shared.nbytes

    def fit(self) -> None:
        """Give the models what the encoders leave. An eviction may free an encoder in its turn."""
        while (room := max(self.budget - self._shared_bytes, 0)) != self._cache.budget:
            self._cache.resize(room)
