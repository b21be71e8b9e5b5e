"""Hotset's own policy: keep what saves the most load time for its bytes.

A resident's worth is `rate * cost / bytes`, where the rate comes from a model that is fitted to the
traffic as it passes (see `cache.rates`). A newcomer is kept only if it is worth more than each
resident it displaces.
"""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import chain
from random import Random
from typing import ClassVar

from hotset_server.cache.context import Context, Floats, Key, SavedState
from hotset_server.cache.history import History
from hotset_server.cache.native import compiled
from hotset_server.cache.options import Choice, Option
from hotset_server.cache.policies.base import Item, Policy
from hotset_server.cache.rates import (
    BAND_ENDS,
    BATCH,
    HALF_LIVES,
    OUTLOOKS,
    RateModel,
    Singles,
    predict_rates,
)
from hotset_server.cache.request_log import RequestLog
from hotset_server.cache.sampler import Proposals, Sampler
from hotset_server.cache.worker import Learner

_BURST = 256
_FIT_BYTES = 400_000
_RESIDENT_BYTES = 400

# Effort follows the time that loads take. Each of these prices is about 100 times the CPU time of
# the work that it pays for.
_SECONDS_PER_SAMPLED = 4e-6
_SECONDS_PER_STEP = 0.02
_MIN_STEPS, _MAX_STEPS = 4, 12
_SAVED_STEPS = 64
"""The most steps that can be paid for in advance. A new policy starts with as many."""


class Adaptive(Policy):
    """The `adaptive` policy.

    Worths change with every request, so no heap can hold them. A miss instead values the cheapest
    residents of the last miss (the candidates) and a rotating sample of the others, so its time
    does not depend on how many there are.
    """

    OPTIONS: ClassVar[Mapping[str, Option]] = {"objective": Choice(("load-time", "hit-rate"))}
    MINIMAL_EVICTION = True
    BOUNDED_BY_LRU = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._counts_cost = context.options["objective"] == "load-time"
        self._random = Random(context.seed)
        self._learner = Learner(context, RateModel.untrained(self._random))
        self._log = RequestLog(len(HALF_LIVES))
        self._history = History(HALF_LIVES, self._rates, burst=_BURST, log=self._log)
        self._sampler = compiled(Sampler)(self._learner.model.network, BAND_ENDS, OUTLOOKS)
        # The policy's own clock, as the model needs to know how long it has been counting.
        self._now = 1
        self._next_fit = 0
        self._paid_steps = float(_SAVED_STEPS)
        self._width = 0.0  # of a sample, by the price of the latest load
        self._keys: list[Key] = []  # by slot
        self._slot_of: dict[Key, int] = {}

    def request(self, key: Key) -> None:
        now = self._now = self._now + 1
        if self._history.counter.record(key, now) is None:
            self._history.record(key, now)
        if now >= self._next_fit:
            self._refit()

    def charge(self, cost: float, loaded: bool) -> float:
        price = cost if self._counts_cost else 1.0
        if loaded:
            self._width = price / _SECONDS_PER_SAMPLED
            self._paid_steps += price / _SECONDS_PER_STEP
        return price

    def add(self, item: Item) -> None:
        key, history = item.key, self._history
        row = history.counter.find(key) or history.row(key, self._now)
        history.holds[row] += 1
        self._sampler.append(row, (item.cost if self._counts_cost else 1) / item.size)
        self._slot_of[key] = len(self._keys)
        self._keys.append(key)

    def remove(self, key: Key) -> None:
        slot = self._slot_of.pop(key)
        self._history.holds[self._sampler.remove(slot)] -= 1
        last = self._keys.pop()
        if slot < len(self._keys):
            self._keys[slot], self._slot_of[last] = last, slot

    def evict(self, victim: Key, newcomer: Key | None) -> None:
        if newcomer is None:  # No challenge has moved the sample on.
            self._sampler.rotate()
        self.remove(victim)

    def challenge(self, item: Item) -> tuple[float, Iterator[tuple[Key, float]]]:
        history, now = self._history, self._now
        row = history.counter.find(item.key) or history.row(item.key, now)
        rate, cheapest = self._sampler.challenge(history.table, now, self._keys, self._width, row)
        bid = rate * (item.cost if self._counts_cost else 1) / item.size
        return bid, chain(cheapest, self._others(cheapest))

    def victims(self, newcomer: Key | None) -> Iterator[tuple[Key, float]]:
        # The widest sample, since no challenge may have renewed the candidates.
        cheapest = self._sampler.cheapest(self._history.table, self._now, self._keys, math.inf)
        return chain(cheapest, self._others(cheapest))

    def appraise(self, rate: float, size: int, cost: float) -> float:
        return rate * (cost if self._counts_cost else 1) / size

    def set_prefetch_score(self, item: Item, worth: float) -> None:
        # By three mean gaps, a correct forecast has come true nineteen times in twenty.
        until = self._now + 3 * self.appraise(1, item.size, item.cost) / worth
        self._sampler.set_prefetch(self._slot_of[item.key], worth, until)

    @property
    def overhead_bytes(self) -> int:
        learning = self._history.overhead_bytes + self._log.overhead_bytes + _FIT_BYTES
        return learning + _RESIDENT_BYTES * len(self._keys)

    def save_state(self) -> SavedState:
        model = self._learner.model
        own = {"network": model.state, "steps": model.steps, "age": self._now}
        return own | self._history.save_state()

    def load_state(self, saved: SavedState) -> None:
        state = saved["network"].astype("float32").reshape(self._learner.model.state.shape)
        self._learner.model = RateModel(state, int(saved["steps"]))
        self._sampler.set_network(self._learner.model.network)
        self._history.load_state(saved)
        self._now = int(saved["age"])
        # The examples are gone, and the first few new ones would only spoil the model.
        self._next_fit = self._now + min(self._now, 2048)

    def close(self) -> None:
        self._learner.close()

    def _refit(self) -> None:
        """Adopt the last fit, and start another if loads have paid for one."""
        self._next_fit = self._now + min(32 + self._now // 16, 512)
        # A large cache keeps its residents long, so its examples must reach as far back.
        self._log.set_share(min(512 / (len(self._keys) + 1), 1) * self._random.uniform(0.9, 1))
        previous = self._learner.model
        if not self._learner.collect():
            return
        if (model := self._learner.model) is not previous:
            self._sampler.set_network(model.network)
        steps = int(min(self._paid_steps, _MAX_STEPS))
        if steps >= _MIN_STEPS and len(self._log):
            self._paid_steps = min(self._paid_steps, _SAVED_STEPS) - steps
            batch = self._log.draw(steps * BATCH, self._random, self._now)
            self._learner.start(partial(model.fitted, batch))

    def _others(self, proposed: Proposals) -> Iterator[tuple[Key, float]]:
        """The more victims are wanted, the wider the sample, until it covers all residents."""
        keys, done = self._keys, {self._slot_of[key] for key, _ in proposed}
        while len(done) < len(keys):
            wanted = 2 * len(done)
            stride = len(keys) // (16 * wanted) + 1
            sample = range(self._now % stride, len(keys), stride)
            slots = [slot for slot in sample if slot not in done]
            worths = self._sampler.worths(self._history.table, self._now, slots)
            ranked = sorted(zip(worths, slots, strict=True))
            for worth, slot in ranked if stride == 1 else ranked[:wanted]:
                done.add(slot)
                yield keys[slot], worth

    def _rates(self, rows: Floats) -> Singles:
        return predict_rates(self._learner.model.network, rows, self._now, BAND_ENDS, OUTLOOKS)
