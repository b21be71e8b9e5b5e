"""Damped frequency (Popescu, "An algorithm for caching predictive models", 2018).

Each request multiplies every key's score by `damping` and adds 1 to its own, resident or not. A
newcomer displaces the lowest scores only if its own exceeds `relevance` times each of theirs.
"""

import math
from collections.abc import Iterator, Mapping
from typing import ClassVar

from hotset_server.cache.context import Context, Key
from hotset_server.cache.options import Number, Option
from hotset_server.cache.policies.base import Item
from hotset_server.cache.policies.damped import Damped


class DampedFrequency(Damped):
    """The `damped-frequency` policy."""

    OPTIONS: ClassVar[Mapping[str, Option]] = {
        "damping": Number(0.999, low=0.01, high=0.999999999),
        "relevance": Number(1.2, low=0.01),
    }

    def __init__(self, context: Context) -> None:
        super().__init__(context, half_life=math.log(0.5, context.options["damping"]))
        self._relevance: float = context.options["relevance"]

    def weight(self, size: int, cost: float) -> float:
        return 1.0

    def challenge(self, item: Item) -> tuple[float, Iterator[tuple[Key, float]]]:
        return self.worth(item) / self._relevance, self.victims(item.key)
