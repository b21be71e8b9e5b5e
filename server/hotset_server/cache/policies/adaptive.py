"""Hotset's own policy: keep what saves the most load time for its bytes.

A resident's worth is `rate * cost / bytes`, where the rate comes from a model that is fitted to the
traffic as it passes (see `cache.rates`). A newcomer is kept only if it is worth more than each
resident it displaces.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import chain
from random import Random
from typing import ClassVar

import numpy as np

from hotset_server.cache.context import Context, Floats, Key, SavedState
from hotset_server.cache.history import History
from hotset_server.cache.options import Choice, Option
from hotset_server.cache.policies.base import Item, Policy
from hotset_server.cache.rates import BATCH, HALF_LIVES, RateModel, Singles
from hotset_server.cache.request_log import RequestLog
from hotset_server.cache.worker import Learner

_SLOT = np.dtype([("row", np.intp), ("density", float), ("prefetch", float), ("until", float)])
_BURST = 256
_FRESH = 24
_CANDIDATES = 12
_STEPS_PER_FIT = 4
_FIT_BYTES = 400_000


class Adaptive(Policy):
    """The `adaptive` policy.

    Worths change with every request, so no heap can hold them.

    A miss instead values a few dozen residents afresh: the cheapest of the last sample (the
    eviction candidates) and a rotating sample of the others. Its cost does not depend on how many
    there are.
    """

    OPTIONS: ClassVar[Mapping[str, Option]] = {"objective": Choice(("load-time", "hit-rate"))}
    MINIMAL_EVICTION = True
    BOUNDED_BY_LRU = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._counts_cost = context.options["objective"] == "load-time"
        self._random = Random(context.seed)
        self._learner = Learner(context, RateModel.untrained(self._random))
        self._history = History(HALF_LIVES, self._rates, burst=_BURST)
        self._log = RequestLog(self._history.table.shape[1])
        # The policy's own clock, as the model needs to know how long it has been counting.
        self._now = 1
        self._next_fit = 0
        self._sampled_share = 1.0
        self._example_credit = 0.0
        # Residents fill the first slots without gaps, and the next is for a newcomer.
        self._slots = np.zeros(64, _SLOT)
        self._keys: list[Key] = []
        self._slot_of: dict[Key, int] = {}
        self._candidates: list[int] = []
        self._turn = 0
        self._prefetches_end = 0.0

    def request(self, key: Key) -> None:
        now = self._now = self._now + 1
        row = self._history.record(key, now)
        self._log.note_return(key, now)
        self._example_credit += self._sampled_share
        if self._example_credit >= 1:
            self._example_credit -= 1
            self._log.add(key, self._history.table[row])
            if now >= self._next_fit:
                self._refit()

    def add(self, item: Item) -> None:
        self._slot_of[item.key] = len(self._keys)
        self._history.hold(self._assign_slot(item))
        self._keys.append(item.key)
        if len(self._keys) == len(self._slots):
            self._slots = np.concatenate([self._slots, np.zeros_like(self._slots)])

    def remove(self, key: Key) -> None:
        slot = self._slot_of.pop(key)
        self._history.release(self._slots["row"].item(slot))
        last = self._keys.pop()
        if slot < len(self._keys):
            self._keys[slot], self._slot_of[last] = last, slot
            self._slots[slot] = self._slots[len(self._keys)]

    def evict(self, victim: Key, newcomer: Key | None) -> None:
        self._turn += newcomer is None  # no `challenge` has moved the sample on
        self.remove(victim)

    def challenge(self, item: Item) -> tuple[float, Iterator[tuple[Key, float]]]:
        self._assign_slot(item)
        slots = self._sample(_FRESH)
        *worths, bid = self._worths([*slots, len(self._keys)])
        ranked = sorted(zip(worths, slots, strict=True))[:_CANDIDATES]
        self._candidates = [slot for _, slot in ranked]
        self._turn += 1
        cheapest = ranked[: _CANDIDATES // 2]
        first = ((self._keys[slot], worth) for worth, slot in cheapest)
        return bid, chain(first, self._cheapest_but(self._candidates[: len(cheapest)]))

    def victims(self, newcomer: Key | None) -> Iterator[tuple[Key, float]]:
        return self._cheapest_but([])

    def appraise(self, rate: float, size: int, cost: float) -> float:
        return rate * (cost if self._counts_cost else 1) / size

    def set_prefetch_score(self, item: Item, worth: float) -> None:
        # By three mean gaps, a correct forecast has come true nineteen times in twenty.
        until = self._now + 3 * self.appraise(1, item.size, item.cost) / worth
        slot = self._slot_of[item.key]
        self._slots["prefetch"][slot], self._slots["until"][slot] = worth, until
        self._prefetches_end = max(self._prefetches_end, until)

    @property
    def overhead_bytes(self) -> int:
        learning = self._history.overhead_bytes + self._log.overhead_bytes + _FIT_BYTES
        return learning + self._slots.nbytes + 150 * len(self._keys)

    def save_state(self) -> SavedState:
        model = self._learner.model
        own = {"network": model.state, "steps": model.steps, "age": self._now}
        return own | self._history.save_state()

    def load_state(self, saved: SavedState) -> None:
        state = saved["network"].reshape(self._learner.model.state.shape)
        self._learner.model = RateModel(state, int(saved["steps"]))
        self._history.load_state(saved)
        self._now = int(saved["age"])
        # The examples are gone, and the first few new ones would only spoil the model.
        self._next_fit = self._now + min(self._now, 2048)

    def close(self) -> None:
        self._learner.close()

    def _refit(self) -> None:
        self._next_fit = self._now + min(32 + self._now // 16, 512)
        # A large cache keeps its residents long, so its examples must reach as far back.
        self._sampled_share = min(512 / (len(self._keys) + 1), 1) * self._random.uniform(0.9, 1)
        if self._learner.collect():
            batch = self._log.draw(_STEPS_PER_FIT * BATCH, self._random, self._now)
            self._learner.start(partial(self._learner.model.fitted, batch))

    def _assign_slot(self, item: Item) -> int:
        row = self._history.row(item.key, self._now)
        self._slots[len(self._keys)] = row, self.appraise(1, item.size, item.cost), 0, 0
        return row

    def _cheapest_but(self, passed: list[int]) -> Iterator[tuple[Key, float]]:
        """The more victims are wanted, the wider the sample, until it covers all residents."""
        done = set(passed)
        while len(done) < len(self._keys):
            wanted = 2 * len(done) + 4
            width = 16 * wanted
            slots = [slot for slot in self._sample(width) if slot not in done]
            ranked = sorted(zip(self._worths(slots), slots, strict=True))
            for worth, slot in ranked if width >= len(self._keys) else ranked[:wanted]:
                done.add(slot)
                yield self._keys[slot], worth

    def _sample(self, width: int) -> list[int]:
        """The candidates, and up to `width` slots spread evenly over all."""
        count = len(self._keys)
        stride = -(-count // width) or 1
        candidates = [slot for slot in self._candidates if slot < count]
        return list({*candidates, *range(self._turn % stride, count, stride)})

    def _worths(self, slots: list[int]) -> list[float]:
        chosen = self._slots.take(slots)
        worths = self._rates(self._history.table.take(chosen["row"], axis=0)) * chosen["density"]
        if self._now < self._prefetches_end:
            worths = np.maximum(worths, chosen["prefetch"] * (self._now < chosen["until"]))
        listed: list[float] = worths.tolist()
        return listed

    def _rates(self, rows: Floats) -> Singles:
        return self._learner.model.rates(rows, self._now)
