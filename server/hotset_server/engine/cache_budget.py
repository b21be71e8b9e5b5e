"""Divides the cache's budget between models and the encoders that they share."""

from hotset_server.cache import Cache
from hotset_server.engine.loader import Loaded
from hotset_store.model.interface import Shared


class CacheBudget:
    """The cache as the ledger sees it: its models, and each shared encoder counted once.

    An encoder is part of the size of the first model that uses it, so a policy sees the whole
    size of a model that shares nothing. If others outstay that one, it comes off the budget.
    """

    def __init__(self, cache: Cache[str, Loaded]) -> None:
        self._cache = cache
        self._users: dict[Shared, int] = {}
        self._first_users: dict[Shared, Loaded] = {}
        self._shared_bytes = 0
        self.budget = cache.budget

    @property
    def used(self) -> int:
        return self._cache.used + self._shared_bytes

    def resize(self, budget: int) -> None:
        self.budget = budget
        self.fit()

    def add(self, loaded: Loaded) -> None:
        """Count a model's encoder, before the model is offered to the cache."""
        if (shared := loaded.model.shared) is None:
            return
        if shared in self._users:
            self._users[shared] += 1
        else:
            self._users[shared], self._first_users[shared] = 1, loaded
            loaded.size += shared.nbytes

    def remove(self, loaded: Loaded) -> None:
        """The model has left the cache, or was declined. Call `fit` once the cache is at rest."""
        if (shared := loaded.model.shared) is None:
            return
        if self._first_users.get(shared) is loaded:
            del self._first_users[shared]
            self._shared_bytes += shared.nbytes
        if users := self._users[shared] - 1:
            self._users[shared] = users
        else:
            del self._users[shared]
            self._shared_bytes -= shared.nbytes

    def fit(self) -> None:
        """Give the models what the encoders leave. An eviction may free an encoder in its turn."""
        while (room := max(self.budget - self._shared_bytes, 0)) != self._cache.budget:
            self._cache.resize(room)
