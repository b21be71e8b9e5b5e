"""Where a server gets its models: a store, or a plain folder of users' own files."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

from hotset_core.errors import NotFoundError, UnavailableError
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


class ReleaseNotFoundError(NotFoundError):
    """A release was asked for that never existed, or that has been pruned."""


class Source(Protocol):
    """Finds and loads models. Any method may block, and may be called from several threads."""

    @property
    def segment_by(self) -> tuple[str, ...]: ...

    @property
    def release(self) -> int | None:
        """The live release at the last call of `changes`, or None for a folder. Never blocks."""

    def current(self, key: str, release: int | None = None) -> ModelVersion | None:
        """The model version for exactly this key. None means that there surely is none.

        With no `release`, it is the live one's, which takes a second read to find.
        """

    def check_release(self, release: int) -> None:
        """Raise ReleaseNotFoundError, as `current` does, unless the release is kept."""

    def largest_segments(self, limit: int) -> list[str]:
        """The segments with the most training rows, most first. Empty if that is not known."""

    def keys(self) -> Iterator[str]:
        """Every segment that has a model. This may read the whole source."""

    def load(self, model_version: ModelVersion, explain: bool = False) -> Model: ...

    def load_at_once(self, model_version: ModelVersion) -> Model | None:
        """Never blocks or fails. None means that `load` must be called."""

    def features(self, model_version: ModelVersion) -> tuple[Feature, ...] | None:
        """The model's features, or None if only loading it would tell."""

    def changes(self, in_use: Callable[[], Sequence[str]]) -> set[str] | None:
        """The keys whose live version may have changed since the last call, or None for any.

        The first call starts the watch. `in_use` lists the keys that it must not overlook.
        """


@runtime_checkable
class Catalogued(Protocol):
    """A source that can often tell from memory which model a segment has."""

    def lacks(self, key: str, release: int | None = None) -> bool:
        """True if that release, or else the live one, surely has no such model. Never blocks."""

    def current_at_once(self, key: str, release: int | None) -> ModelVersion | None:
        """Never blocks or fails. None means that `current` must be called."""
