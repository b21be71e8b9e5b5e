"""Chooses the kernel: the best that this CPU runs, unless HOTSET_KERNEL names another."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats, Value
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


Plan = tuple[bytes, tuple[str, ...], bytes]
"""A rule and a name for each input, and the words that only Python can find a code for."""

Encode = Callable[[int, Value], float]
"""Encodes a value that the kernel cannot, for the input at an index. Infinite if it is refused."""


class Labels(Protocol):
    """One model's lists of labels, held by the compiled kernel, which encodes values with them."""

    @property
    def sizes(self) -> tuple[int, int]:
        """How many lists it has, and its bytes of memory."""

    def find(self, number: int, label: str, /) -> int:
        """The code of a label, given as JSON, in that list. 0 if it is not there."""

    def label(self, number: int, place: int, /) -> str | None:
        """The JSON of a label in that list, or None past its end."""

    def encode_cells(
        self,
        plan: Plan,
        encode: Encode,
        index: int,
        values: Sequence[Value],
        places: NDArray[np.int32],
        line: Floats,
        /,
    ) -> None:
        """Encode `values[place]` for each row, or null for -1. Each is looked at only once."""

    def encode_row(
        self, plan: Plan, encode: Encode, bounds: bytes, key: str, sent: Mapping[str, Value], /
    ) -> tuple[list[float], tuple[tuple[str, ...], ...] | None] | None:
        """The row and any warnings. None if it has an error, or a name is not spelled exactly."""


class Kernel(NamedTuple):
    """What opens the parts of a file. The first two raise ValueError for a malformed one."""

    scorer: Callable[[bytes], Scorer]
    explainer: Callable[[bytes, bytes], Explainer]
    split_header: Callable[[bytes], tuple[bytes, Labels] | None]
    """The header with its lists of labels emptied, and those labels. None if it cannot."""


def _available() -> dict[str, Kernel]:
    kernels = {"numpy": Kernel(reference.Scorer, reference_shap.Explainer, lambda _: None)}
    try:
        from hotset_store.packed import _kernel
    except ImportError:
        return kernels
    return kernels | {
        name: Kernel(partial(_kernel.Scorer, variant), _kernel.Explainer, _kernel.Labels.split)
        for variant, name in enumerate(_kernel.variants())
    }


AVAILABLE = _available()
"""By name, slowest first."""

NAME = os.environ.get("HOTSET_KERNEL") or list(AVAILABLE)[-1]
if NAME not in AVAILABLE:
    raise InvalidArgumentError(
        f"HOTSET_KERNEL is {quoted(NAME)}; this installation has {', '.join(AVAILABLE)}"
    )

open_scorer, open_explainer, split_header = AVAILABLE[NAME]
