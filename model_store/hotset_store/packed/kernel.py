"""Chooses the kernel: the best that this CPU runs, unless HOTSET_KERNEL names another."""

import os
from collections.abc import Callable
from functools import partial
from typing import Protocol

from hotset_core.batch import Floats
from hotset_core.errors import InvalidArgumentError, quoted
from hotset_store.packed import reference


class Scorer(Protocol):
    """A validated packed body that scores encoded rows."""

    @property
    def features(self) -> int: ...

    @property
    def steps(self) -> int:
        """Roughly how many comparisons one row takes."""

    @property
    def scratch_bytes(self) -> int:
        """The most memory that a call takes for itself, however many rows it has."""

    def score_row(self, row: list[float], /) -> tuple[float, float, float]: ...

    def score(self, matrix: Floats, results: Floats, /) -> int: ...


def _available() -> dict[str, Callable[[memoryview], Scorer]]:
    kernels: dict[str, Callable[[memoryview], Scorer]] = {"numpy": reference.Scorer}
    try:
        from hotset_store.packed import _kernel
    except ImportError:
        return kernels
    variants = enumerate(_kernel.variants())
    return kernels | {name: partial(_kernel.Scorer, variant) for variant, name in variants}


AVAILABLE = _available()
"""What opens a body, by the kernel's name, slowest first. Each raises ValueError for a bad one."""

NAME = os.environ.get("HOTSET_KERNEL") or list(AVAILABLE)[-1]
if NAME not in AVAILABLE:
    raise InvalidArgumentError(
        f"HOTSET_KERNEL is {quoted(NAME)}; this installation has {', '.join(AVAILABLE)}"
    )

open_body = AVAILABLE[NAME]
