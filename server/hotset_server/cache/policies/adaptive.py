"""Hotset's own policy: keep what saves the most load time for its bytes.

A resident's worth is `rate * cost / bytes`, where the rate comes from a model that is fitted to the
traffic as it passes (see `cache.rates`). A newcomer is kept only if it is worth more than each
resident it displaces.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from operator import attrgetter, itemgetter
from random import Random
from typing import Any, ClassVar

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
from hotset_server.cache.sampler import Sampler
from hotset_server.cache.worker import Learner

_BURST = 256
_FIT_BYTES = 400_000
_RESIDENT_BYTES = 420

_STEPS_PER_FIT = 4
"""More gain little in a small cache, and overfit the few finished waits of a large one."""
_SECONDS_PER_STEP = 0.015
"""The load time that pays for one step of a fit. It is about 100 times what a step takes."""
_SAVED_STEPS = 96
"""The most steps that can be paid for in advance. The first overflow grants as many."""


def _samplers(method: str) -> Any:
    """The sampler's own method, since a call in Python would cost as much as the work."""
    return cached_property(attrgetter(f"_sampler.{method}"))


class Adaptive(Policy):
    """The `adaptive` policy. Its `Sampler` serves requests and misses, and it runs the fits.

    Loads pay for the fits, so a cache in which everything fits only counts requests.
    """

    OPTIONS: ClassVar[Mapping[str, Option]] = {"objective": Choice(("load-time", "hit-rate"))}
    MINIMAL_EVICTION = True
    BOUNDED_BY_LRU = True

    request = _samplers("request")
    add = _samplers("add")
    remove = _samplers("remove")
    evict = _samplers("evict")
    displace = _samplers("displace")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._counts_cost = context.options["objective"] == "load-time"
        self._random = Random(context.seed)
        self._learner = Learner(context, RateModel.untrained(self._random))
        self._log = RequestLog(len(HALF_LIVES))
        self._history = History(HALF_LIVES, self._rates, burst=_BURST, log=self._log)
        self._sampler = compiled(Sampler)(
            self._history, self._learner.model.network, BAND_ENDS, OUTLOOKS, self._counts_cost
        )
        self._next_fit = 0
        self._loads = 0
        self._paid_steps = 0.0
        self._has_overflowed = False

    def charge(self, cost: float, loaded: bool) -> float:
        price = cost if self._counts_cost else 1.0
        if loaded:
            self._loads += 1
            self._paid_steps += price / _SECONDS_PER_STEP
            if self._sampler.now >= self._next_fit:
                self._refit()
        return price

    def challenge(self, item: Item) -> tuple[float, Iterator[tuple[Key, float]]]:
        return self._sampler.bid(item), self.victims(item.key)

    def victims(self, newcomer: Key | None) -> Iterator[tuple[Key, float]]:
        """The more victims are wanted, the wider the sample, until it covers all residents."""
        sampler = self._sampler
        yield from (cheapest := sampler.cheapest())
        done = {key for key, _ in cheapest}
        while len(done) < len(sampler):
            wanted = 2 * len(done)
            stride = len(sampler) // (16 * wanted) + 1
            others = (pair for pair in sampler.worths(stride) if pair[0] not in done)
            ranked = sorted(others, key=itemgetter(1))
            for key, worth in ranked if stride == 1 else ranked[:wanted]:
                done.add(key)
                yield key, worth

    def appraise(self, rate: float, size: int, cost: float) -> float:
        return rate * (cost if self._counts_cost else 1) / size

    def set_prefetch_score(self, item: Item, worth: float) -> None:
        # By three mean gaps, a correct forecast has come true nineteen times in twenty.
        until = self._sampler.now + 3 * self.appraise(1, item.size, item.cost) / worth
        self._sampler.set_prefetch(item.key, worth, until)

    @property
    def overhead_bytes(self) -> int:
        learning = self._history.overhead_bytes + self._log.overhead_bytes + _FIT_BYTES
        return learning + _RESIDENT_BYTES * len(self._sampler)

    def save_state(self) -> SavedState:
        model = self._learner.model
        own = {"network": model.state, "steps": model.steps, "age": self._sampler.now}
        return own | self._history.save_state()

    def load_state(self, saved: SavedState) -> None:
        state = saved["network"].astype("float32").reshape(self._learner.model.state.shape)
        self._learner.model = RateModel(state, int(saved["steps"]))
        self._sampler.set_network(self._learner.model.network)
        self._history.load_state(saved)
        now = self._sampler.now = int(saved["age"])
        # The examples are gone, and the first few new ones would only spoil the model.
        self._next_fit = now + min(now, 2048)

    def close(self) -> None:
        self._learner.close()

    def _refit(self) -> None:
        """Adopt the last fit, and start another if loads have paid for one."""
        now = self._sampler.now
        self._next_fit = now + min(32 + now // 16, 512)
        # A large cache keeps its residents long, so its examples must reach as far back.
        self._log.set_share(min(512 / (len(self._sampler) + 1), 1) * self._random.uniform(0.9, 1))
        if not self._has_overflowed and self._loads > len(self._sampler) + 1:
            self._has_overflowed, self._paid_steps = True, _SAVED_STEPS
        previous = self._learner.model
        if not self._learner.collect():
            return
        if (model := self._learner.model) is not previous:
            self._sampler.set_network(model.network)
        if self._paid_steps >= _STEPS_PER_FIT and len(self._log):
            self._paid_steps = min(self._paid_steps, _SAVED_STEPS) - _STEPS_PER_FIT
            batch = self._log.draw(_STEPS_PER_FIT * BATCH, self._random, now)
            self._learner.start(partial(model.fitted, batch))

    def _rates(self, rows: Floats) -> Singles:
        network, now = self._learner.model.network, self._sampler.now
        return predict_rates(network, rows, now, BAND_ENDS, OUTLOOKS)
