"""What `adaptive` does on a miss: value some residents. `native/sampler.c` is the compiled form."""

import numpy as np

from hotset_server.cache.context import Floats
from hotset_server.cache.rates import Singles, predict_rates

CANDIDATES = 12

_SLOT = np.dtype([("row", np.intp), ("density", float), ("prefetch", float), ("until", float)])


class Sampler:
    """Each resident's row in the history and its cost per byte, in slots numbered without gaps.

    A resident's worth is its predicted rate times that density. `table` is the history's, and
    `now` never goes back.
    """

    def __init__(self, network: Singles, band_ends: Floats, outlooks: Singles, /) -> None:
        self._network, self._bands = network, (band_ends, outlooks)
        self._slots = np.zeros(64, _SLOT)
        self._count = 0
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

    def rate(self, table: Floats, now: int, row: int, /) -> float:
        return predict_rates(self._network, table[row : row + 1], now, *self._bands).item()

    def worths(self, table: Floats, now: int, slots: list[int], /) -> list[float]:
        chosen = self._slots.take(slots)
        rows = table.take(chosen["row"], axis=0)
        worths = predict_rates(self._network, rows, now, *self._bands) * chosen["density"]
        if now < self._prefetches_end:
            worths = np.maximum(worths, chosen["prefetch"] * (now < chosen["until"]))
        listed: list[float] = worths.tolist()
        return listed

    def cheapest(
        self, table: Floats, now: int, start: int, stride: int, candidates: list[int], /
    ) -> tuple[list[int], list[float]]:
        """The `CANDIDATES` slots that are worth least, and their worths, in rising order.

        They are chosen from `candidates` that still exist, and every `stride`th slot from `start`.
        """
        existing = (slot for slot in candidates if slot < self._count)
        slots = list({*existing, *range(start, self._count, stride)})
        lowest = sorted(zip(self.worths(table, now, slots), slots, strict=True))[:CANDIDATES]
        return [slot for _, slot in lowest], [worth for worth, _ in lowest]
