"""The `lightgbm` predictor: boosted trees from damped counts and the latest gap to the next gap."""

from collections.abc import Sequence
from functools import partial
from random import Random
from typing import TYPE_CHECKING

import numpy as np

from hotset_server.cache.context import Context, Key, SavedState
from hotset_server.cache.history import GAP, LAST, History
from hotset_server.cache.predictors.base import Predictor
from hotset_server.cache.rates import HALF_LIVES
from hotset_server.cache.request_log import RequestLog, TrainingBatch
from hotset_server.cache.worker import Learner

if TYPE_CHECKING:
    from lightgbm import Booster

_FIRST_FIT = 128
_LONGEST_PAUSE = 8192
_FIT_BYTES = 4 * 2**20
_SETTINGS = {
    "objective": "l2",
    "num_leaves": 15,
    "learning_rate": 0.15,
    "max_bin": 63,
    "num_threads": 1,
    "deterministic": True,
    "force_row_wise": True,
    "verbosity": -1,
}


class Boosted(Predictor):
    """The `lightgbm` predictor.

    Until its first fit, it expects each key to repeat its latest gap.
    """

    LIBRARIES = ("lightgbm",)

    def __init__(self, context: Context) -> None:
        self._log = RequestLog(len(HALF_LIVES))
        self._history = History(HALF_LIVES, log=self._log)
        self._learner: Learner[Booster | None] = Learner(context, None)
        self._random = Random(context.seed)
        self._now = self._start = context.clock.now
        self._next_fit = self._now + _FIRST_FIT

    def observe(self, key: Key, now: int) -> None:
        self._now = now
        self._history.record(key, now)
        if now >= self._next_fit:
            self._next_fit = now + min((now - self._start) // 2, _LONGEST_PAUSE)
            if self._learner.collect():
                batch = self._log.draw(len(self._log), self._random, now)
                self._learner.start(partial(_fit, batch))

    def predict(self, keys: Sequence[Key]) -> Sequence[float]:
        rows = np.array([self._row(key) for key in keys])
        gaps = rows[:, GAP]
        if (booster := self._learner.model) is not None:
            gaps = np.exp(np.asarray(booster.predict(rows[:, :LAST], num_threads=1)))
        return list(rows[:, LAST] + gaps)

    @property
    def overhead_bytes(self) -> int:
        return self._history.overhead_bytes + self._log.overhead_bytes + _FIT_BYTES

    def save_state(self) -> SavedState:
        booster = self._learner.model
        return self._history.save_state() | {"trees": booster.model_to_string() if booster else ""}

    def load_state(self, saved: SavedState) -> None:
        from lightgbm import Booster

        self._history.load_state(saved)
        if saved["trees"]:
            self._learner.model = Booster(model_str=saved["trees"])
            self._next_fit = self._now + _LONGEST_PAUSE

    def close(self) -> None:
        self._learner.close()

    def _row(self, key: Key) -> list[float]:
        row = self._history.row(key, self._now)  # which may move the table
        return list(self._history.table[row])


def _fit(batch: TrainingBatch) -> "Booster":
    import lightgbm

    # A key that is still away is most likely half way through its absence.
    gaps = np.where(batch.returned, batch.waits, 2 * batch.waits + 1)
    examples = lightgbm.Dataset(batch.rows[:, :LAST].copy(), np.log(gaps), params=_SETTINGS)
    return lightgbm.train(_SETTINGS, examples, num_boost_round=30)
