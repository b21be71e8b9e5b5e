"""Reclaiming space: old versions, what interrupted publishes left, and the journal's past."""

import re
import time
from contextlib import suppress
from dataclasses import dataclass, replace

from hotset_core.errors import DataLossError, ResourceExhaustedError
from hotset_store.source import ModelVersion
from hotset_store.versioned.blobs import STAGING, BlobInfo, Blobs
from hotset_store.versioned.catalog.snapshot import FilterKind
from hotset_store.versioned.cataloguing import CATALOG, SNAPSHOT_NAME, write_snapshot
from hotset_store.versioned.head import MODEL_NAME, MODELS, Head, head_name
from hotset_store.versioned.journal import encode_entry, keys_of, list_entries
from hotset_store.versioned.manifest import read_manifest, update_manifest
from hotset_store.versioned.store import GRACE_SECONDS, Store

_STAGED_NAME = re.compile(rf"{STAGING}[0-9a-f]{{32}}")


@dataclass(slots=True)
class Pruned:
    """What a prune deleted, or would delete."""

    versions: int = 0
    leftovers: int = 0
    bytes: int = 0


def prune(
    store: Store, keep: int, *, dry_run: bool = False, catalog_filter: FilterKind | None = None
) -> Pruned:
    """Keep each segment's current version, and its newest others up to `keep` in all."""
    blobs, pruned = store.blobs, Pruned()
    cutoff = time.time() - GRACE_SECONDS

    def sweep(entry: BlobInfo) -> BlobInfo | None:
        if entry.modified >= cutoff or not _is_leftover(blobs, entry.name):
            return None
        if not dry_run:
            blobs.delete(entry.name)
        return entry

    def trim(head: Head) -> list[ModelVersion]:
        others = [
            model_version
            for model_version in reversed(head.model_versions)
            if model_version != head.current
        ]
        doomed = others[keep - 1 :] if head.current else others
        return _delete_versions(store, head.key, doomed) if doomed and not dry_run else doomed

    # Leftovers first, since deleting them needs no room on the disk.
    for prefix in (STAGING, MODELS, CATALOG):
        for entry in filter(None, blobs.map(sweep, blobs.list(prefix))):
            pruned.leftovers += 1
            pruned.bytes += entry.size
    for model_versions in blobs.map(
        trim, (head for head in store.scan() if isinstance(head, Head))
    ):
        pruned.versions += len(model_versions)
        pruned.bytes += sum(model_version.size for model_version in model_versions)
    if not dry_run:
        if catalog_filter:
            update_manifest(blobs, lambda old: replace(old, catalog_filter=catalog_filter))
        _prune_journal(blobs, cutoff)
        write_snapshot(blobs, store.keys, from_scratch=True)
    return pruned


def _delete_versions(store: Store, key: str, doomed: list[ModelVersion]) -> list[ModelVersion]:
    """The head forgets them first, so that no rollback can make a deleted one current."""

    def forget(latest: Head) -> Head:
        kept = (r for r in latest.model_versions if r not in doomed or r == latest.current)
        return replace(latest, model_versions=tuple(kept))

    try:
        spared = store.update_head(key, forget).model_versions
    except ResourceExhaustedError:
        # With no room to write the head there is none for a rollback either.
        if doomed[-1] != store.current(key):
            store.blobs.delete(doomed[-1].file)
        spared = store.update_head(key, forget).model_versions
    gone = [model_version for model_version in doomed if model_version not in spared]
    for model_version in gone:
        store.blobs.delete(model_version.file)
    return gone


def _is_leftover(blobs: Blobs, name: str) -> bool:
    """Only names of our own making ever are."""
    if found := MODEL_NAME.fullmatch(name):
        blob = blobs.get(record := head_name(found[1]))
        with suppress(DataLossError):
            model_versions = Head.decode(blob.data, record).model_versions if blob else ()
            return all(model_version.file != name for model_version in model_versions)
        return False
    if SNAPSHOT_NAME.fullmatch(name):
        return name != read_manifest(blobs).catalog
    return bool(_STAGED_NAME.fullmatch(name))


def _prune_journal(blobs: Blobs, cutoff: float) -> None:
    """Younger entries may not have reached every server. Damaged ones become "any key"."""
    entries = list_entries(blobs)
    old = (number for number, entry in entries.items() if entry.modified < cutoff)
    wanted = max(old, default=-1) + 1
    manifest = update_manifest(
        blobs, lambda m: replace(m, journal_start=max(wanted, m.journal_start))
    )

    def tidy(number: int) -> None:
        name = entries[number].name
        if number < manifest.journal_start:
            blobs.delete(name)
        elif (entry := blobs.get(name)) and keys_of(entry) is None:
            blobs.put(name, encode_entry(None), replacing=entry)

    list(blobs.map(tidy, entries))
