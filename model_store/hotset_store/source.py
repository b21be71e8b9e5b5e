"""Where a server gets its models: a store, or a plain folder of users' own files."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

from hotset_core.errors import UnavailableError
from hotset_core.schema import Feature
from hotset_store.model.interface import Footprint, Kind, Model


class ModelVersion(NamedTuple):
    """One immutable version of one segment's model."""

    key: str
    version: int
    kind: Kind
    file: str
    size: int
    footprint: Footprint
    published: float


class SupersededError(UnavailableError):
    """The model version has gone since it was looked up; the segment should be looked up again."""


class Source(Protocol):
    """Finds and loads models. Any method may block, and may be called from several threads."""

    @property
    def segment_by(self) -> tuple[str, ...]: ...

    def current(self, key: str) -> ModelVersion | None:
        """The model version for exactly this key. None means that there surely is none."""

    def keys(self) -> Iterator[str]:
        """Every segment that has a model. This may read the whole source."""

    def load(self, model_version: ModelVersion) -> Model: ...

    def load_at_once(self, model_version: ModelVersion) -> Model | None:
        """Alone among these, it never blocks or fails: None means that `load` must be called."""

    def features(self, model_version: ModelVersion) -> tuple[Feature, ...] | None:
        """The model's features, or None if only loading it would tell."""

    def changes(self, in_use: Callable[[], Sequence[str]]) -> set[str] | None:
        """The keys that may have changed since the last call, or None if any may have.

        The first call starts the watch. `in_use` lists the keys that it must not overlook.
        """


@runtime_checkable
class Catalogued(Protocol):
    """A source that can rule segments out from memory."""

    def lacks(self, key: str) -> bool:
        """True if there surely was no such model at the last call of `changes`. Never blocks."""
