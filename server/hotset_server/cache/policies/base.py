"""What a policy is: an order on residents, and a bid for each newcomer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

from hotset_server.cache.context import Context, Key, SavedState
from hotset_server.cache.options import Option


@dataclass(slots=True)
class Item:
    """What a policy knows of a value: its key, its bytes and the cost of loading it."""

    key: Key
    size: int
    cost: float


class Policy(ABC):
    """Orders the residents it is given. The cache counts the bytes and does the evicting.

    Calls come in any order: a key may be requested many times before it is added, added without a
    request, or requested and never added. Pinned and bulk residents are requested but not added.
    """

    OPTIONS: ClassVar[Mapping[str, Option]] = {}
    MINIMAL_EVICTION: ClassVar[bool] = False
    """Whether to spare a small victim when a later, larger one frees enough without it."""
    BOUNDED_BY_LRU: ClassVar[bool] = False
    """Whether the cache overrules it, and follows LRU, while it risks falling behind LRU."""

    displace: Callable[[Item, int], list[Key] | None] | None = None
    """A quicker `challenge`, if it has one. Given a newcomer and the bytes that it lacks, this
    returns its victims, or None to decline it, or an empty list if `challenge` must decide."""

    def __init__(self, context: Context) -> None:
        self.clock = context.clock

    @abstractmethod
    def request(self, key: Key) -> None:
        """Note an access, hit or miss. The clock has already moved."""

    @abstractmethod
    def add(self, item: Item) -> None: ...

    @abstractmethod
    def remove(self, key: Key) -> None: ...

    @abstractmethod
    def victims(self, newcomer: Key | None) -> Iterator[tuple[Key, float]]:
        """Every resident and its worth, first to go first. Looking commits to nothing."""

    @property
    @abstractmethod
    def overhead_bytes(self) -> int: ...

    def evict(self, victim: Key, newcomer: Key | None) -> None:
        """Remove a resident that `victims` proposed."""
        self.remove(victim)

    def wants(self, item: Item) -> bool:
        """Whether the item should be kept even when there is room."""
        return True

    def challenge(self, item: Item) -> tuple[float, Iterator[tuple[Key, float]]]:
        """A newcomer's bid and its `victims`, of which it displaces only those worth less."""
        return math.inf, self.victims(item.key)

    def charge(self, cost: float, loaded: bool) -> float:
        """What a load for online traffic counts for against LRU. Asked only if `BOUNDED_BY_LRU`.

        `loaded` says whether the cache made that load, or only LRU would have.
        """
        return cost

    def appraise(self, rate: float, size: int, cost: float) -> float:
        """The worth of an item that will get the share `rate` of the coming requests."""
        return rate

    def set_prefetch_score(self, item: Item, worth: float) -> None:  # noqa: B027
        """Set the forecast worth of a resident that was added without a request."""

    def save_state(self) -> SavedState:
        return {}

    def load_state(self, saved: SavedState) -> None:  # noqa: B027
        """Restore what `save_state` gave, before anything is added. May raise if it is unfit."""

    def close(self) -> None:  # noqa: B027
        """Stop any background work."""


def needed_victims(victims: list[tuple[Key, int]], surplus: int) -> list[Key]:
    """Spare victims, last first, as long as their sizes fit in `surplus`, and return the rest."""
    needed = []
    for key, size in reversed(victims):
        if size > surplus:
            needed.append(key)
        else:
            surplus -= size
    return needed[::-1]
