"""Sets of release numbers, stored as runs because nearly all of them are consecutive."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Self


@dataclass(frozen=True, slots=True)
class NumberSet:
    """An immutable set of integers whose size in memory follows its number of gaps."""

    edges: tuple[int, ...] = ()
    """Ascending. Each pair is the start of a run and the first number after it."""

    @classmethod
    def of(cls, numbers: Iterable[int]) -> Self:
        members = set(numbers)
        return cls(tuple(sorted(members ^ {number + 1 for number in members})))

    @property
    def end(self) -> int:
        """The number after the highest member."""
        return self.edges[-1] if self.edges else 0

    def __contains__(self, number: int) -> bool:
        return bisect_right(self.edges, number) % 2 == 1

    def __iter__(self) -> Iterator[int]:
        for start, stop in list(pairwise(self.edges))[::2]:
            yield from range(start, stop)

    def __len__(self) -> int:
        return sum(self.edges[1::2]) - sum(self.edges[::2])

    def __xor__(self, other: "NumberSet") -> "NumberSet":
        return NumberSet(tuple(sorted({*self.edges} ^ {*other.edges})))

    def plus(self, number: int) -> "NumberSet":
        return self if number in self else self ^ NumberSet.of([number])

    def minus(self, number: int) -> "NumberSet":
        return self ^ NumberSet.of([number]) if number in self else self


NO_NUMBERS = NumberSet()
