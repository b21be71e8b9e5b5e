"""What the server needs of a model, whether it is packed or a pickled estimator."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

from hotset_core.batch import Batch, Flag, Floats, Rows, Value, Warnings
from hotset_core.schema import Feature

Kind = Literal["packed", "joblib"]


class Footprint(NamedTuple):
    """The memory that a model needs, known before it is read."""

    resident: int
    """What it holds, with all that it may share with other models."""
    peak: int
    """The most held at once while it loads, `resident` included."""
    libraries: tuple[str, ...] = ()
    """The modules that loading it imports, whose own memory is in neither figure."""


@dataclass(frozen=True, slots=True)
class Artifact:
    """A whole model file, ready to publish."""

    data: bytes
    kind: Kind
    footprint: Footprint


@dataclass(frozen=True, slots=True)
class Estimates:
    """One model's results for some rows, NaN where a row failed or there is no interval."""

    value: Floats
    low: Floats
    high: Floats
    errors: list[tuple[Rows, str]]
    """Positions among those rows, with what was invalid in them. No row is listed twice."""
    unseen: Counter[tuple[str, str]]
    flags: list[Flag] = field(default_factory=list)
    """Warnings for the rows that were priced, also by position among those rows."""


class Explanation(NamedTuple):
    """What each feature added to some rows' prices, in the target's units. NaN if a row failed."""

    base: Floats
    """The price before any feature is known. With the contributions it adds up to the value."""
    contributions: dict[str, Floats]


class Shared(Protocol):
    """Memory that several loaded models hold together. It is equal only to itself."""

    @property
    def nbytes(self) -> int: ...


class Model(Protocol):
    """A loaded model that prices rows. It is immutable, so any number of threads may use it."""

    @property
    def features(self) -> tuple[Feature, ...]: ...

    @property
    def nbytes(self) -> int:
        """The memory that it holds, Python objects included, but not `shared`."""

    @property
    def shared(self) -> Shared | None:
        """What it may share with other models, to be counted once: an encoder, or a copy's all."""

    @property
    def row_seconds(self) -> float:
        """Roughly the time for one row; infinite if it must never run on an event loop."""

    def scratch_bytes(self, rows: int) -> int:
        """The most memory that predicting so many rows takes, results included.

        For a model that was loaded to explain, it covers explaining them too.
        """

    def predict_row(
        self, key: str, features: Mapping[str, Value]
    ) -> tuple[float, float, float, Warnings]:
        """The value, low and high for a row of the segment `key`, and its warnings.

        Raises InvalidArgumentError that names all absent features, or one with a wrong value.
        Features that the model does not take are ignored.
        """

    def predict(self, batch: Batch, rows: Rows) -> Estimates:
        """The same for those rows of a batch, whose segments are normalised keys."""

    def explain(self, batch: Batch, rows: Rows) -> Explanation:
        """Shapley values for those rows. Raises InvalidArgumentError to say why there are none."""
