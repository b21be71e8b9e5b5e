"""What a cache shares with its policy and predictor."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Key: TypeAlias = Hashable
Floats: TypeAlias = NDArray[np.float64]

SavedState: TypeAlias = dict[str, Any]
"""What outlives a restart: each value is a NumPy array of numbers, or plain JSON data."""


@dataclass(slots=True)
class Clock:
    """Time as policies see it: the number of the latest request, counted from 1."""

    now: int = 0


@dataclass(slots=True)
class Faults:
    """Counts the fits and predictions that raised, stalled or gave invalid values."""

    count: int = 0
    latest: str = ""

    def record(self, cause: str | Exception) -> None:
        self.count += 1
        self.latest = cause if isinstance(cause, str) else f"{type(cause).__name__}: {cause}"


@dataclass(frozen=True, slots=True)
class Context:
    """The options, seed, clock and fault counter that a policy or predictor is built with."""

    options: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    background: bool = False
    future: Sequence[int] | None = None
    """In the simulator alone: for each request, the number of the next one for the same key."""
    clock: Clock = field(default_factory=Clock)
    faults: Faults = field(default_factory=Faults)
