"""Hotset's own policy: keep what saves the most load time for its bytes.

A resident's worth is `rate * cost / bytes`, where the rate comes from a model that is fitted to the
traffic as it passes (see `cache.rates`). A newcomer is kept only if it is worth more than each
resident it displaces.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import islice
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
from hotset_server.cache.sampler import CANDIDATES, Sampler
from hotset_server.cache.worker import Learner

_BURST = 256
_FIT_BYTES = 400_000
_RESIDENT_BYTES = 400

# Effort follows the time that loads take. Each of these prices is 50 to 100 times the CPU time of
# the work that it pays for.
_SECONDS_PER_SAMPLED = 4e-6
_SECONDS_PER_STEP = 6e-3
_MIN_SAMPLED, _MAX_SAMPLED = 8, 64
_MIN_STEPS, _MAX_STEPS = 4, 4
_SAVED_STEPS = 128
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
        self._price = 0.0  # of the latest load
        self._keys: list[Key] = []  # by slot
        self._slot_of: dict[Key, int] = {}
        self._candidates: list[int] = []
        self._turn = 0

    def request(self, key: Key) -> None:
        now = self._now = self._now + 1
        self._history.record(key, now)
        if now >= self._next_fit:
            self._refit()

    def price(self, cost: float) -> float:
        return cost if self._counts_cost else 1.0

    def note_load(self, price: float) -> None:
        self._price = price
        self._paid_steps += price / _SECONDS_PER_STEP

    def add(self, item: Item) -> None:
        row = self._history.row(item.key, self._now)
        self._history.hold(row)
        self._sampler.append(row, self.price(item.cost) / item.size)
        self._slot_of[item.key] = len(self._keys)
        self._keys.append(item.key)

    def remove(self, key: Key) -> None:
        slot = self._slot_of.pop(key)
        self._history.release(self._sampler.remove(slot))
        last = self._keys.pop()
        if slot < len(self._keys):
            self._keys[slot], self._slot_of[last] = last, slot

    def evict(self, victim: Key, newcomer: Key | None) -> None:
        self._turn += newcomer is None  # no `challenge` has moved the sample on
        self.remove(victim)

    def challenge(self, item: Item) -> tuple[float, Iterator[tuple[Key, float]]]:
        row = self._history.row(item.key, self._now)
        rate = self._sampler.rate(self._history.table, self._now, row)
        slots, worths = self._cheapest(_MIN_SAMPLED)
        self._candidates = slots
        self._turn += 1
        return rate * self.price(item.cost) / item.size, self._ascending(slots, worths)

    def victims(self, newcomer: Key | None) -> Iterator[tuple[Key, float]]:
        # This sample has no fresh candidates to draw on, so it must be wider.
        yield from self._ascending(*self._cheapest(4 * _MIN_SAMPLED))

    def appraise(self, rate: float, size: int, cost: float) -> float:
        return rate * self.price(cost) / size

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

    def _cheapest(self, least: int) -> tuple[list[int], list[float]]:
        """The cheapest of the candidates and of a sample, which is wider when loads are dear."""
        width = min(max(self._price / _SECONDS_PER_SAMPLED, least), _MAX_SAMPLED)
        stride = int(len(self._keys) / width) + 1
        table = self._history.table
        return self._sampler.cheapest(
            table, self._now, self._turn % stride, stride, self._candidates
        )

    def _ascending(self, slots: list[int], worths: list[float]) -> Iterator[tuple[Key, float]]:
        """Every resident, starting with the cheapest half of a sample's candidates.

        The more victims are wanted, the wider the next sample, until it covers all residents.
        """
        keys = self._keys
        for slot, worth in islice(zip(slots, worths), CANDIDATES // 2):  # noqa: B905
            yield keys[slot], worth
        done = set(slots[: CANDIDATES // 2])
        while len(done) < len(keys):
            wanted = 2 * len(done)
            stride = len(keys) // (16 * wanted) + 1
            sample = {*slots, *range(self._turn % stride, len(keys), stride)}
            slots = list(sample - done)
            worths = self._sampler.worths(self._history.table, self._now, slots)
            ranked = sorted(zip(worths, slots, strict=True))
            for worth, slot in ranked if stride == 1 else ranked[:wanted]:
                done.add(slot)
                yield keys[slot], worth

    def _rates(self, rows: Floats) -> Singles:
        return predict_rates(self._learner.model.network, rows, self._now, BAND_ENDS, OUTLOOKS)
