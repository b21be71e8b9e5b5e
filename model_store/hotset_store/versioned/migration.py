"""Taking a store from format 1 to format 2, and making a manifest for a store that has none."""

import logging
import time
from contextlib import suppress
from dataclasses import replace

from hotset_core.errors import DataLossError, NotFoundError
from hotset_store.versioned.blobs import Blobs
from hotset_store.versioned.head import HEADS, read_head
from hotset_store.versioned.log import JOURNAL, Log, encode_entry
from hotset_store.versioned.manifest import FORMAT, Manifest, read_manifest, update_manifest
from hotset_store.versioned.numbers import NumberSet
from hotset_store.versioned.records import numbered
from hotset_store.versioned.release import (
    RELEASE_0,
    RELEASES,
    Pointer,
    Release,
    read_keys,
    read_release,
)

_log = logging.getLogger(__name__)

_ONLY_0 = NumberSet.of([0])


def migrate(blobs: Blobs) -> Manifest:
    """Returns the manifest in format 2.

    One write does it, whatever the store's size: what the heads hold becomes release 0 as it is.
    From that write on, older publishers refuse the store.
    """
    old = read_manifest(blobs)
    if old.format == FORMAT:
        return old

    def upgrade(latest: Manifest) -> Manifest:
        nonlocal old
        if latest.format == FORMAT:
            return latest
        old = latest
        return replace(
            latest,
            format=FORMAT,
            journal_start=0,
            catalog_end=0,
            committed=_ONLY_0,
            kept=_ONLY_0,
        )

    new = update_manifest(blobs, upgrade)
    # The catalog stays in use, once entry 0 of the new log names the keys that it is behind by.
    blobs.put(numbered(RELEASES, 0), encode_entry(_keys_after_catalog(blobs, old)))
    return new


def _keys_after_catalog(blobs: Blobs, manifest: Manifest) -> list[str] | None:
    journal, start = Log(blobs, JOURNAL), manifest.catalog_end
    end = journal.find_end(manifest.journal_start)
    if not manifest.catalog or not manifest.journal_start <= start <= end:
        return None
    named: set[str] = set()
    for keys in journal.keys(range(start, end)):
        if keys is None:
            return None
        named.update(keys)
    return sorted(named)


def first_manifest(blobs: Blobs) -> Manifest:
    """For an empty place, or for a store that has lost both copies and keeps its models."""
    if not any(blobs.list(HEADS)):
        return Manifest()
    with suppress(NotFoundError):  # A publisher that started with us has made the store.
        return read_manifest(blobs)
    numbers = sorted(Log(blobs, RELEASES).entries(), reverse=True)
    live = _last_live(blobs, numbers)
    _log.warning(
        "the store at %s had no manifest; release %d is taken to be the live one",
        blobs.location,
        live.number,
    )
    return Manifest(
        journal_start=max(numbers, default=0) + 1,
        sequence=int(time.time()),  # Above any that a prune has left in a head.
        live=live,
        committed=live.lineage.plus(0),
        kept=NumberSet.of([live.number]),
    )


def _last_live(blobs: Blobs, newest_first: list[int]) -> Pointer:
    """The newest release if it was meant to go live and is whole, or else its parent."""
    for number in newest_first:
        with suppress(DataLossError):
            release = read_release(blobs, number)
            if release.parent is None or (not release.staged and _is_whole(blobs, release)):
                return release.pointer
            return read_release(blobs, release.parent).pointer
    return RELEASE_0


def _is_whole(blobs: Blobs, release: Release) -> bool:
    heads = blobs.map(lambda key: read_head(blobs, key), read_keys(blobs, release))
    return all(head and any(c.release == release.number for c in head.history) for head in heads)
