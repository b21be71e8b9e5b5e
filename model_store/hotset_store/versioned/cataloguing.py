"""Keeps the store's catalog snapshot, which with the log since then names every segment.

A key is always named in the log before its head is written. So a snapshot holds the keys
of the entries before its end, whether or not their publishers have finished.
"""

import re
import secrets
from array import array
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from hotset_core.errors import DataLossError
from hotset_store.versioned.blobs import Blobs
from hotset_store.versioned.catalog.bloom import Hashes
from hotset_store.versioned.catalog.snapshot import Snapshot, hash_key
from hotset_store.versioned.head import HEAD_NAME, HEADS, Head, scan_heads
from hotset_store.versioned.log import Log
from hotset_store.versioned.manifest import Manifest, read_manifest, update_manifest

CATALOG = "catalog/"
SNAPSHOT_NAME = re.compile(rf"{CATALOG}[0-9a-f]{{32}}\.snapshot")

REFRESH_ENTRIES = 64
"""A writer makes a new snapshot once the log has grown by this much."""


def read_snapshot(blobs: Blobs, manifest: Manifest) -> Snapshot:
    name = manifest.catalog

    def decode(path: str) -> Snapshot:
        snapshot = Snapshot.decode(Path(path).read_bytes())
        if snapshot.label != name:
            raise DataLossError("it is a copy of another snapshot")
        return snapshot

    try:
        return blobs.read(name, decode)
    except (DataLossError, OSError) as error:
        reason = error.strerror if isinstance(error, OSError) else error
        raise DataLossError(f"cannot use {name}: {reason}") from None


def write_snapshot(blobs: Blobs, *, from_scratch: bool = False) -> None:
    manifest = read_manifest(blobs)
    end = Log.of(blobs, manifest).find_end(manifest.log_end)
    hashes = None if from_scratch else _extended(blobs, manifest, end)
    if hashes is None:
        hashes = _listed(blobs, manifest, end)
    texts = None
    if manifest.catalog_filter != "plain":  # It learns from the keys, which only the heads hold.
        texts = {hash_key(head.key): head.key for head in scan_heads(blobs) if type(head) is Head}
    name = f"{CATALOG}{secrets.token_hex(16)}.snapshot"
    blobs.put(name, Snapshot.of(hashes, name, texts).encode())
    replaced = ""

    def adopt(latest: Manifest) -> Manifest:
        nonlocal replaced
        overtaken = latest.catalog != manifest.catalog and latest.catalog_end > end
        same_log = (latest.identity, latest.format) == (manifest.identity, manifest.format)
        if overtaken or not same_log or latest.catalog == name:
            return latest
        replaced = latest.catalog
        return replace(latest, catalog=name, catalog_end=end)

    loser = name if update_manifest(blobs, adopt).catalog != name else replaced
    if SNAPSHOT_NAME.fullmatch(loser):
        blobs.delete(loser)


def _extended(blobs: Blobs, manifest: Manifest, end: int) -> Hashes | None:
    """The last snapshot and the log since, if both are whole."""
    if manifest.catalog and manifest.journal_start <= manifest.catalog_end <= end:
        hashes = array("Q")
        for keys in _keys_from(blobs, manifest, manifest.catalog_end, end):
            if keys is None:
                return None
            hashes.extend(map(hash_key, keys))
        with suppress(DataLossError):
            earlier = read_snapshot(blobs, manifest).hashes
            return np.concatenate([earlier, np.array(hashes, np.uint64)])
    return None


def _listed(blobs: Blobs, manifest: Manifest, end: int) -> Hashes:
    hashes = array("Q")
    for keys in _keys_from(blobs, manifest, manifest.journal_start, end):
        hashes.extend(map(hash_key, keys or ()))
    for entry in blobs.list(HEADS):
        if found := HEAD_NAME.fullmatch(entry.name):
            hashes.append(int(found[1][:16], 16))
    return np.array(hashes, np.uint64)


def _keys_from(
    blobs: Blobs, manifest: Manifest, start: int, end: int
) -> Iterator[list[str] | None]:
    return Log.of(blobs, manifest).keys(range(start, end), however_many=True)
