"""Chooses the kernel: the best that this CPU runs, unless HOTSET_KERNEL names another."""

import os
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

from hotset_core.batch import Floats
from hotset_core.errors import InvalidArgumentError, quoted
from hotset_store.packed import reference, reference_shap


class Scorer(Protocol):
    """A validated packed body that scores encoded rows."""

    @property
    def features(self) -> int: ...

    @property
    def bounds(self) -> bytes:
        """A `layout.BOUNDS` for each feature, or none in format 1."""

    @property
    def steps(self) -> int:
        """Roughly how many comparisons one row takes."""

    @property
    def scratch_bytes(self) -> int:
        """The most memory that a call takes for itself, however many rows it has."""

    def score_row(self, row: list[float], /) -> tuple[float, float, float]: ...

    def score(self, matrix: Floats, results: Floats, /) -> int: ...


class Explainer(Protocol):
    """A validated packed body and appendix, which give Shapley values for encoded rows."""

    @property
    def depth(self) -> int:
        """The deepest tree's. It cannot explain if this is over MAX_EXPLAINED_DEPTH."""

    @property
    def scratch_bytes(self) -> int: ...

    def explain(self, matrix: Floats, amounts: Floats, /) -> float:
        """Fill in each feature's share of each row's sum, and return the sum's expected value."""


class Kernel(NamedTuple):
    """What opens a body, or a body and its appendix. Each raises ValueError for a bad one."""

    scorer: Callable[[bytes], Scorer]
    explainer: Callable[[bytes, bytes], Explainer]


def _available() -> dict[str, Kernel]:
    kernels = {"numpy": Kernel(reference.Scorer, reference_shap.Explainer)}
    try:
        from hotset_store.packed import _kernel
    except ImportError:
        return kernels
    return kernels | {
        name: Kernel(partial(_kernel.Scorer, variant), reference_shap.Explainer)
        for variant, name in enumerate(_kernel.variants())
    }


AVAILABLE = _available()
"""By name, slowest first."""

NAME = os.environ.get("HOTSET_KERNEL") or list(AVAILABLE)[-1]
if NAME not in AVAILABLE:
    raise InvalidArgumentError(
        f"HOTSET_KERNEL is {quoted(NAME)}; this installation has {', '.join(AVAILABLE)}"
    )

open_scorer, open_explainer = AVAILABLE[NAME]
