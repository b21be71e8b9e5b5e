"""The one file that marks a store as such and gives its format."""

import secrets
from collections.abc import Callable
from dataclasses import asdict, dataclass, field

from hotset_store.errors import InvalidArgumentError, NotFoundError
from hotset_store.store.blobs import Blob, Blobs
from hotset_store.store.records import seal, unseal

MANIFEST = "hotset-store.json"
FORMAT = 1


@dataclass(frozen=True, slots=True)
class Manifest:
    format: int = FORMAT
    identity: str = field(default_factory=lambda: secrets.token_hex(8))
    """Tells a server that the whole store was swapped for another."""
    segment_by: tuple[str, ...] = ()
    journal_start: int = 0


def create_manifest(blobs: Blobs) -> None:
    """Does nothing if there is one."""
    blobs.put(MANIFEST, seal(asdict(Manifest())))


def read_manifest(blobs: Blobs) -> Manifest:
    return _decode(blobs.get(MANIFEST), blobs.location)


def update_manifest(blobs: Blobs, change: Callable[[Manifest], Manifest]) -> Manifest:
    while True:
        blob = blobs.get(MANIFEST)
        old = _decode(blob, blobs.location)
        new = change(old)
        if new == old or blobs.put(MANIFEST, seal(asdict(new)), replacing=blob):
            return new


def _decode(blob: Blob | None, location: str) -> Manifest:
    if blob is None:
        raise no_store(location)
    record = unseal(blob.data, f"{location}/{MANIFEST}")
    if record["format"] > FORMAT:
        raise InvalidArgumentError(
            f"the store at {location} has format {record['format']}, and this release reads "
            f"up to {FORMAT}; upgrade hotset"
        )
    return Manifest(**record | {"segment_by": tuple(record["segment_by"])})


def no_store(location: str) -> NotFoundError:
    return NotFoundError(
        f"there is no store at {location}; make one with `hotset train` or `hotset import`"
    )
