"""The file that marks a store as such and gives its format, and the spare that covers for it."""

import secrets
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Self

from hotset_core.errors import DataLossError, InvalidArgumentError, NotFoundError
from hotset_store.versioned.blobs import Blob, Blobs
from hotset_store.versioned.catalog.snapshot import FilterKind
from hotset_store.versioned.records import seal, unseal

MANIFEST, SPARE = "hotset-store.json", "hotset-store.spare.json"
FORMAT = 1


@dataclass(frozen=True, slots=True)
class Manifest:
    """The store's root record: its format, segment columns and catalog."""

    format: int = FORMAT
    identity: str = field(default_factory=lambda: secrets.token_hex(8))
    """Tells a server that the whole store was swapped for another."""
    segment_by: tuple[str, ...] = ()
    journal_start: int = 0
    catalog: str = ""
    """The name of a snapshot that holds every key announced before entry `catalog_end`."""
    catalog_end: int = 0
    catalog_filter: FilterKind = "plain"

    def encode(self) -> bytes:
        return seal(asdict(self))

    @classmethod
    def decode(cls, data: bytes, location: str) -> Self:
        record = unseal(data, f"{location}/{MANIFEST}")
        if record["format"] > FORMAT:
            raise InvalidArgumentError(
                f"the store at {location} has format {record['format']}, and this hotset reads "
                f"up to {FORMAT}; upgrade hotset"
            )
        return cls(**record | {"segment_by": tuple(record["segment_by"])})


def create_manifest(blobs: Blobs, journal_start: int) -> None:
    """Does nothing if there is one."""
    blobs.put(MANIFEST, Manifest(journal_start=journal_start).encode())
    update_manifest(blobs)


def read_manifest(blobs: Blobs) -> Manifest:
    return _decode(blobs, blobs.get(MANIFEST))


def update_manifest(
    blobs: Blobs, change: Callable[[Manifest], Manifest] = lambda same: same
) -> Manifest:
    """Compare and swap. Even with no change, this mends whichever copy is damaged."""
    while True:
        blob = blobs.get(MANIFEST)
        new = change(_decode(blobs, blob))
        if _write(blobs, MANIFEST, new, blob):
            break
    # The spare is read first, so that a slow writer cannot take it back to an older state.
    while True:
        spare = blobs.get(SPARE)
        if _write(blobs, SPARE, read_manifest(blobs), spare):
            return new


def _write(blobs: Blobs, name: str, manifest: Manifest, old: Blob | None) -> bool:
    data = manifest.encode()
    return (old is not None and old.data == data) or blobs.put(name, data, replacing=old)


def _decode(blobs: Blobs, blob: Blob | None) -> Manifest:
    if blob is None:
        raise no_store(blobs.location)
    with suppress(DataLossError):
        return Manifest.decode(blob.data, blobs.location)
    with suppress(DataLossError):
        if spare := blobs.get(SPARE):
            return Manifest.decode(spare.data, blobs.location)
    raise DataLossError(
        f"{MANIFEST} and its spare are both damaged in {blobs.location}; delete them and publish "
        "any model, with its segment columns, to make them anew"
    )


def no_store(location: str) -> NotFoundError:
    return NotFoundError(
        f"there is no store at {location}; make one with `hotset train` or `hotset import`"
    )
