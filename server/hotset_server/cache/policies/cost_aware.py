"""Cost-aware scores (Rocklin's cachey, 2015).

Request number t adds `cost / bytes * (1 + e)^t` to its key's score, where e makes the term double
every `half_life` requests. The lowest scores go first, a newcomer's among them. Nothing cheaper
than `min_cost` is kept.
"""

from collections.abc import Iterator, Mapping
from typing import ClassVar

from hotset_server.cache.context import Context, Key
from hotset_server.cache.options import Number, Option
from hotset_server.cache.policies.base import Item
from hotset_server.cache.policies.damped import Damped


class CostAware(Damped):
    """The `cost-aware` policy."""

    OPTIONS: ClassVar[Mapping[str, Option]] = {
        "half_life": Number(1000, low=1, high=10**12),
        "min_cost": Number(0, low=0),
    }

    def __init__(self, context: Context) -> None:
        super().__init__(context, context.options["half_life"])
        self._min_cost: float = context.options["min_cost"]

    def weight(self, size: int, cost: float) -> float:
        return cost / size

    def wants(self, item: Item) -> bool:
        return item.cost >= self._min_cost

    def challenge(self, item: Item) -> tuple[float, Iterator[tuple[Key, float]]]:
        return self.worth(item), self.victims(item.key)
