"""The file that marks a store as such and names its live release, and its spare copy."""

import secrets
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import Self

from hotset_core.errors import DataLossError, HotsetError, InvalidArgumentError, NotFoundError
from hotset_store.versioned.blobs import Blob, Blobs
from hotset_store.versioned.catalog.snapshot import FilterKind
from hotset_store.versioned.numbers import NO_NUMBERS, NumberSet
from hotset_store.versioned.records import seal, unseal
from hotset_store.versioned.release import RELEASE_0, Pointer

MANIFEST, SPARE = "hotset-store.json", "hotset-store.spare.json"
FORMAT = 2

_SETS = ("committed", "kept", "staged")
_SINCE_FORMAT_2 = ("sequence", "live", "previous", *_SETS)


@dataclass(frozen=True, slots=True)
class Manifest:
    """The store's root record. One write of it commits, promotes or rolls back a release."""

    format: int = FORMAT
    identity: str = field(default_factory=lambda: secrets.token_hex(8))
    """Tells a server that the whole store was swapped for another."""
    segment_by: tuple[str, ...] = ()
    journal_start: int = 1
    """Log entries from here on are all kept. An earlier release can no longer commit."""
    catalog: str = ""
    """The name of a snapshot that holds every key named before log entry `catalog_end`."""
    catalog_end: int = 0
    catalog_filter: FilterKind = "plain"
    sequence: int = 0
    """Rises with every change, so that no two states of the manifest have the same bytes."""
    live: Pointer = RELEASE_0
    previous: int | None = None
    """The release that was live last. After a rollback, that is not the live one's parent."""
    committed: NumberSet = NO_NUMBERS
    kept: NumberSet = NO_NUMBERS
    """The committed releases that have not been pruned."""
    staged: NumberSet = NO_NUMBERS
    """The kept releases that wait to be promoted."""

    @property
    def log_end(self) -> int:
        """No release from this number on has been committed."""
        return max(self.committed.end, self.journal_start)

    def keeps(self, release: int) -> bool:
        return release == self.live.number or release in self.kept

    def may_commit(self, release: int) -> bool:
        """A store in format 1 may be about to take its first release."""
        return self.format == 1 or (release >= self.journal_start and release not in self.committed)

    def with_live(self, pointer: Pointer) -> Self:
        staged = self.staged.minus(pointer.number)
        return replace(self, live=pointer, previous=self.live.number, staged=staged)

    def encode(self) -> bytes:
        record = {field.name: getattr(self, field.name) for field in fields(self)}
        if self.format == 1:
            return seal({name: record[name] for name in record if name not in _SINCE_FORMAT_2})
        sets = {name: record[name].edges for name in _SETS}
        return seal(record | sets | {"live": self.live.to_json()})

    @classmethod
    def decode(cls, data: bytes, location: str) -> Self:
        record = unseal(data, f"{location}/{MANIFEST}")
        if record["format"] > FORMAT:
            raise InvalidArgumentError(
                f"the store at {location} has format {record['format']}, and this hotset reads "
                f"up to {FORMAT}; upgrade hotset"
            )
        if record["format"] > 1:
            record |= {name: NumberSet(tuple(record[name])) for name in _SETS}
            record["live"] = Pointer.from_json(record["live"])
        return cls(**record | {"segment_by": tuple(record["segment_by"])})


def create_manifest(blobs: Blobs, manifest: Manifest) -> None:
    """Does nothing if there is one."""
    blobs.put(MANIFEST, manifest.encode())
    update_manifest(blobs)


def read_manifest(blobs: Blobs) -> Manifest:
    return _decode(blobs, blobs.get(MANIFEST))


def update_manifest(
    blobs: Blobs, change: Callable[[Manifest], Manifest] = lambda same: same
) -> Manifest:
    """Compare and swap. Even with no change, this mends whichever copy is damaged.

    A write that landed looks like a lost race if its reply was lost and another has followed it.
    So `change` must recognise a manifest to which it has been applied already.
    """
    while True:
        blob = blobs.get(MANIFEST)
        old = _decode(blobs, blob)
        new = change(old)
        if new != old and new.format > 1:
            new = replace(new, sequence=old.sequence + 1)
        try:
            if _write(blobs, MANIFEST, new, blob):
                break
        except HotsetError:
            if not _holds(blobs, new):  # A directory can fail to sync after the rename.
                raise
            break
    with suppress(HotsetError):  # The change stands, whatever becomes of the spare.
        _update_spare(blobs, blob, new)
    return new


def _update_spare(blobs: Blobs, replaced: Blob | None, new: Manifest) -> None:
    """Unless the spare is just what `new` replaced, another writer may be ahead of us.

    The manifest is then read after the spare, so that the spare never goes back to an older state.
    """
    while True:
        spare = blobs.get(SPARE)
        one_behind = spare and replaced and spare.data == replaced.data
        if _write(blobs, SPARE, new if one_behind else read_manifest(blobs), spare):
            return


def _holds(blobs: Blobs, manifest: Manifest) -> bool:
    with suppress(HotsetError):
        return read_manifest(blobs) == manifest
    return False


def _write(blobs: Blobs, name: str, manifest: Manifest, old: Blob | None) -> bool:
    data = manifest.encode()
    if old is not None and old.data == data:
        return True
    return blobs.put(name, data, replacing=old, sync=name == MANIFEST)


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
