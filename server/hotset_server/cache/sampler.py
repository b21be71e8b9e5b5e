"""What `adaptive` does on a miss: value some residents. `native/sampler.c` is the compiled form."""

import numpy as np

from hotset_server.cache.context import Floats, Key
from hotset_server.cache.rates import Singles, predict_rates

Proposals = list[tuple[Key, float]]
"""Residents and their worths, in rising order."""

_CANDIDATES = 12
_PROPOSED = _CANDIDATES // 2
_MIN_SAMPLED, _MAX_SAMPLED = 8, 64
_SLOT = np.dtype([("row", np.intp), ("density", float), ("prefetch", float), ("until", float)])


class Sampler:
    """Each resident's row in the history and its cost per byte, in slots numbered without gaps.

    A resident's worth is its predicted rate times that density. `table` is the history's, and
    `now` never goes back. The candidates are the cheapest slots of the last challenge.
    """

    def __init__(self, network: Singles, band_ends: Floats, outlooks: Singles, /) -> None:
        self._network, self._bands = network, (band_ends, outlooks)
        self._slots = np.zeros(64, _SLOT)
        self._count = self._turn = 0
        self._candidates: list[int] = []
        self._prefetches_end = 0.0

    def append(self, row: int, density: float, /) -> None:
        if self._count == len(self._slots):
            self._slots = np.concatenate([self._slots, np.zeros_like(self._slots)])
        self._slots[self._count] = row, density, 0, 0
        self._count += 1

    def remove(self, slot: int, /) -> int:
        """Move the last resident into the slot, and return the row that was there."""
        row: int = self._slots["row"].item(slot)
        self._count -= 1
        self._slots[slot] = self._slots[self._count]
        return row

    def set_prefetch(self, slot: int, worth: float, until: float, /) -> None:
        """Value the resident at no less than `worth` until that time."""
        self._slots["prefetch"][slot], self._slots["until"][slot] = worth, until
        self._prefetches_end = max(self._prefetches_end, until)

    def set_network(self, network: Singles, /) -> None:
        self._network = network

    def worths(self, table: Floats, now: int, slots: list[int], /) -> list[float]:
        chosen = self._slots.take(slots)
        rows = table.take(chosen["row"], axis=0)
        worths = predict_rates(self._network, rows, now, *self._bands) * chosen["density"]
        if now < self._prefetches_end:
            worths = np.maximum(worths, chosen["prefetch"] * (now < chosen["until"]))
        listed: list[float] = worths.tolist()
        return listed

    def cheapest(self, table: Floats, now: int, keys: list[Key], width: float, /) -> Proposals:
        """The few that are worth least, of the candidates and a sample of about `width` others.

        `keys` has the key of each slot.
        """
        return [(keys[slot], worth) for worth, slot in self._sample(table, now, width)[:_PROPOSED]]

    def challenge(
        self, table: Floats, now: int, keys: list[Key], width: float, row: int, /
    ) -> tuple[float, Proposals]:
        """The rate of a newcomer's row, and `cheapest`. It renews the candidates, and rotates."""
        rate = predict_rates(self._network, table[row : row + 1], now, *self._bands).item()
        lowest = self._sample(table, now, width)
        self._candidates = [slot for _, slot in lowest]
        self.rotate()
        return rate, [(keys[slot], worth) for worth, slot in lowest[:_PROPOSED]]

    def rotate(self) -> None:
        """Make the next sample a different one."""
        self._turn += 1

    def _sample(self, table: Floats, now: int, width: float) -> list[tuple[float, int]]:
        stride = int(self._count / min(max(width, _MIN_SAMPLED), _MAX_SAMPLED)) + 1
        existing = (slot for slot in self._candidates if slot < self._count)
        slots = list({*existing, *range(self._turn % stride, self._count, stride)})
        return sorted(zip(self.worths(table, now, slots), slots, strict=True))[:_CANDIDATES]
