"""The little that a store asks of a file system or a bucket."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol, TypeVar

from hotset_core.errors import UnavailableError

T = TypeVar("T")
R = TypeVar("R")

STAGING = "staging/"


class UnknownOutcomeError(UnavailableError):
    """A write was sent, and there is no telling whether it has landed or still will."""


class Blob(NamedTuple):
    """The content of one file or object."""

    data: bytes
    tag: str
    """Names this content, for a conditional write."""


class BlobInfo(NamedTuple):
    """One file or object in a listing."""

    name: str
    size: int
    modified: float


class Blobs(Protocol):
    """Named bytes, each written whole or not at all. Names are ASCII, with `/` between parts.

    A place that cannot be reached raises UnavailableError, and never looks empty.
    """

    @property
    def location(self) -> str: ...

    def get(self, name: str) -> Blob | None: ...

    def put(
        self, name: str, data: bytes, *, replacing: Blob | None = None, sync: bool = True
    ) -> bool:
        """Write if the name still holds `replacing` (None: nothing). Say whether it did.

        Without `sync`, a power cut soon after may undo or damage the write.
        """

    def read(self, name: str, reader: Callable[[str], T]) -> T:
        """Give a reader the path of a blob that never changes. FileNotFoundError if absent."""

    def peek(self, name: str, start: int, end: int) -> tuple[bytes, int] | None:
        """A slice of a blob, and the whole one's size, if they can be had without waiting."""

    def delete(self, name: str) -> None: ...

    def list(self, prefix: str) -> Iterator[BlobInfo]:
        """Everything under a prefix that ends in `/`."""

    def map(self, work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Like the built-in, but several at once where waiting for each would be slow."""
