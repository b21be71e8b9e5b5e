"""What `adaptive` does on each request and each miss. `native/sampler.c` is the compiled form."""

import numpy as np

from hotset_server.cache.context import Floats, Key
from hotset_server.cache.history import History
from hotset_server.cache.policies.base import Item, needed_victims
from hotset_server.cache.rates import Singles, predict_rates

_CANDIDATES = 12
_PROPOSED = _CANDIDATES // 2
_MIN_SAMPLED, _MAX_SAMPLED = 8, 64
_SECONDS_PER_SAMPLED = 8e-6
"""A sample has one resident for so much of the newcomer's load time."""

_SLOT = np.dtype([("row", np.intp), ("density", float), ("prefetch", float), ("until", float)])


class Sampler:
    """Counts `adaptive`'s requests, and values its residents, which have slots without gaps.

    Worths change with every request, so no heap can hold them. A miss instead values the cheapest
    slots of the last miss (the candidates) and a rotating sample of the others, so its time does
    not depend on how many there are. `request`, `add`, `remove`, `evict` and `displace` are those
    of a `Policy`.
    """

    def __init__(
        self,
        history: History,
        network: Singles,
        band_ends: Floats,
        outlooks: Singles,
        counts_cost: bool,
        /,
    ) -> None:
        self.now = 1
        """The policy's own clock, as the network needs to know how long it has been counting."""
        self._history, self._counts_cost = history, counts_cost
        self._network, self._bands = network, (band_ends, outlooks)
        self._slots = np.zeros(64, _SLOT)  # The one after the residents' is for a newcomer.
        self._residents: list[tuple[Key, int]] = []  # with their sizes
        self._slot_of: dict[Key, int] = {}
        self._candidates: list[int] = []
        self._turn = 0
        self._prefetches_end = 0.0

    def __len__(self) -> int:
        return len(self._residents)

    def request(self, key: Key, /) -> None:
        self.now += 1
        self._history.record(key, self.now)

    def add(self, item: Item, /) -> None:
        row = self._fill_next_slot(item)
        self._history.holds[row] += 1
        self._slot_of[item.key] = len(self)
        self._residents.append((item.key, item.size))
        if len(self) == len(self._slots):
            self._slots = np.concatenate([self._slots, np.zeros_like(self._slots)])

    def remove(self, key: Key, /) -> None:
        slot = self._slot_of.pop(key)
        self._history.holds[self._slots["row"].item(slot)] -= 1
        last = self._residents.pop()
        if slot < len(self):
            self._residents[slot], self._slot_of[last[0]] = last, slot
            self._slots[slot] = self._slots[len(self)]

    def evict(self, victim: Key, newcomer: Key | None, /) -> None:
        self._turn += newcomer is None  # No bid has moved the sample on.
        self.remove(victim)

    def bid(self, item: Item, /) -> float:
        """A newcomer's worth. The next sample will be a different one."""
        self._fill_next_slot(item)
        self._turn += 1
        return self._worths([len(self)])[0]

    def displace(self, item: Item, shortfall: int, /) -> list[Key] | None:
        self._fill_next_slot(item)
        slots = self._sample(self._price(item) / _SECONDS_PER_SAMPLED)
        *worths, bid = self._worths([*slots, len(self)])
        cheapest = sorted(zip(worths, slots, strict=True))[:_CANDIDATES]
        self._candidates = [slot for _, slot in cheapest]
        self._turn += 1
        victims = []
        for worth, slot in cheapest[:_PROPOSED]:
            if not worth < bid:
                return None
            victims.append(self._residents[slot])
            if (shortfall := shortfall - victims[-1][1]) <= 0:
                return needed_victims(victims, -shortfall)
        return []

    def cheapest(self) -> list[tuple[Key, float]]:
        """The few that are worth least in the widest sample, in rising order."""
        slots = self._sample(_MAX_SAMPLED)
        ranked = sorted(zip(self._worths(slots), slots, strict=True))
        return [(self._residents[slot][0], worth) for worth, slot in ranked[:_PROPOSED]]

    def worths(self, stride: int, /) -> list[tuple[Key, float]]:
        """The key and worth of one resident in every `stride`."""
        slots = list(range(self._turn % stride, len(self), stride))
        keys = (self._residents[slot][0] for slot in slots)
        return list(zip(keys, self._worths(slots), strict=True))

    def set_prefetch(self, key: Key, worth: float, until: float, /) -> None:
        """Value the resident at no less than `worth` until that time."""
        slot = self._slot_of[key]
        self._slots["prefetch"][slot], self._slots["until"][slot] = worth, until
        self._prefetches_end = max(self._prefetches_end, until)

    def set_network(self, network: Singles, /) -> None:
        self._network = network

    def _price(self, item: Item) -> float:
        return item.cost if self._counts_cost else 1

    def _fill_next_slot(self, item: Item) -> int:
        row = self._history.row(item.key, self.now)
        self._slots[len(self)] = row, self._price(item) / item.size, 0, 0
        return row

    def _sample(self, width: float) -> list[int]:
        """The candidates, and about `width` slots spread evenly over all."""
        count = len(self)
        stride = int(count / min(max(width, _MIN_SAMPLED), _MAX_SAMPLED)) + 1
        existing = (slot for slot in self._candidates if slot < count)
        return list({*existing, *range(self._turn % stride, count, stride)})

    def _worths(self, slots: list[int]) -> list[float]:
        chosen = self._slots.take(slots)
        rows = self._history.table.take(chosen["row"], axis=0)
        worths = predict_rates(self._network, rows, self.now, *self._bands) * chosen["density"]
        if self.now < self._prefetches_end:
            worths = np.maximum(worths, chosen["prefetch"] * (self.now < chosen["until"]))
        listed: list[float] = worths.tolist()
        return listed
