"""Reclaiming space: old releases, versions and log entries, and what failed publishes left.

The manifest drops releases first, then the heads forget versions, and only then do files go.
So wherever a prune is killed, whatever the store still names is whole.
"""

import re
import time
from contextlib import suppress
from dataclasses import dataclass, replace

from hotset_core.errors import DataLossError, ResourceExhaustedError
from hotset_store.source import ModelVersion
from hotset_store.versioned.blobs import STAGING, BlobInfo, Blobs
from hotset_store.versioned.catalog.snapshot import FilterKind
from hotset_store.versioned.cataloguing import CATALOG, SNAPSHOT_NAME, write_snapshot
from hotset_store.versioned.draft import GRACE_SECONDS
from hotset_store.versioned.head import (
    MODEL_NAME,
    MODELS,
    Head,
    head_name,
    scan_heads,
    update_head,
)
from hotset_store.versioned.log import JOURNAL, Log, encode_entry
from hotset_store.versioned.manifest import Manifest, read_manifest, update_manifest
from hotset_store.versioned.records import unseal
from hotset_store.versioned.release import DETAILS, DETAILS_NAME, Pointer, Release, read_details
from hotset_store.versioned.retention import Retention
from hotset_store.versioned.store import Store

_STAGED_NAME = re.compile(rf"{STAGING}[0-9a-f]{{32}}")


@dataclass(slots=True)
class Pruned:
    """What a prune deleted, or would delete."""

    versions: int = 0
    leftovers: int = 0
    bytes: int = 0
    releases: int = 0


def prune(
    store: Store, keep: int, *, dry_run: bool = False, catalog_filter: FilterKind | None = None
) -> Pruned:
    """Delete what `Retention` does not keep. A store in format 1 stays in that format."""
    blobs, pruned = store.blobs, Pruned()
    cutoff = time.time() - GRACE_SECONDS

    def sweep(entry: BlobInfo) -> BlobInfo | None:
        if entry.modified >= cutoff or not _is_leftover(blobs, entry.name):
            return None
        if not dry_run:
            blobs.delete(entry.name)
        return entry

    def trim(head: Head) -> tuple[Head, list[ModelVersion]]:
        trimmed = retention.trim(head)
        if trimmed != head and not dry_run:
            trimmed = _trim_stored(blobs, retention, head)
        return trimmed, _dropped(head, trimmed)

    # Leftovers first, since deleting them needs no room on the disk.
    for prefix in (STAGING, MODELS, CATALOG):
        for entry in filter(None, blobs.map(sweep, blobs.list(prefix))):
            pruned.leftovers += 1
            pruned.bytes += entry.size
    retention = _drop_releases(blobs, keep, cutoff, dry_run)
    pruned.releases = retention.releases_dropped
    sources = {pointer.trained for pointer in retention.pointers.values()}
    for head, dropped in blobs.map(trim, (h for h in scan_heads(blobs) if isinstance(h, Head))):
        sources.update(change.release for change in head.history)
        pruned.versions += len(dropped)
        pruned.bytes += sum(model_version.size for model_version in dropped)
    if not dry_run:
        if catalog_filter:
            update_manifest(blobs, lambda old: replace(old, catalog_filter=catalog_filter))
        _prune_log(blobs, retention, sources, cutoff)
        write_snapshot(blobs, from_scratch=True)
    return pruned


def _drop_releases(blobs: Blobs, keep: int, cutoff: float, dry_run: bool) -> Retention:
    first = read_manifest(blobs)
    entries = Log.of(blobs, first).entries()
    log_start = max((n for n, entry in entries.items() if entry.modified < cutoff), default=-1) + 1
    retention = Retention(blobs, first, keep, log_start)

    def drop(latest: Manifest) -> Manifest:
        nonlocal retention
        same_log = (latest.identity, latest.format) == (first.identity, first.format)
        retention = Retention(blobs, latest, keep, log_start if same_log else 0)
        return retention.manifest

    if not dry_run:
        try:
            manifest = update_manifest(blobs, drop)
        except ResourceExhaustedError:
            any(_make_room(blobs, retention, h) for h in scan_heads(blobs) if isinstance(h, Head))
            manifest = update_manifest(blobs, drop)
        retention.manifest = manifest
    return retention


def _trim_stored(blobs: Blobs, retention: Retention, head: Head) -> Head:
    try:
        trimmed = update_head(blobs, head.key, retention.trim)
    except ResourceExhaustedError:
        _make_room(blobs, retention, head)
        trimmed = update_head(blobs, head.key, retention.trim)
    for model_version in _dropped(head, trimmed):
        blobs.delete(model_version.file)
    return trimmed


def _make_room(blobs: Blobs, retention: Retention, head: Head) -> bool:
    """Delete files ahead of their turn. On a full disk, no rollback can be choosing them."""
    dropped = _dropped(head, retention.trim(head))
    for model_version in dropped:
        blobs.delete(model_version.file)
    return bool(dropped)


def _dropped(head: Head, trimmed: Head) -> list[ModelVersion]:
    kept = set(trimmed.model_versions)
    return [model_version for model_version in head.model_versions if model_version not in kept]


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


def _prune_log(blobs: Blobs, retention: Retention, sources: set[int | None], cutoff: float) -> None:
    """Delete old entries and their details, and replace damaged ones.

    `sources` are the releases that kept versions came from, whose summaries `models show` needs.
    """
    manifest = retention.manifest
    log = Log.of(blobs, manifest)
    entries = log.entries()

    def tidy(number: int) -> str | None:
        """Returns the details that stay in use."""
        name, entry = entries[number].name, log.get(number)
        expired = number < manifest.journal_start and number not in retention.pointers
        try:
            details: str | None = entry and unseal(entry.data, name).get("details")
        except DataLossError:
            details = None
            if not expired:
                blobs.put(name, _replacement(retention, number), replacing=entry)
        if expired and not (details and number in sources):
            blobs.delete(name)
            return None
        if details and not _is_whole(blobs, details):
            mended = replace(Release.decode(entry, number), details=None)
            blobs.put(name, mended.encode(), replacing=entry)
            return None
        return details

    in_use = set(blobs.map(tidy, entries))
    unused = [e for e in blobs.list(DETAILS) if DETAILS_NAME.fullmatch(e.name)]
    if manifest.format > 1:
        unused += Log(blobs, JOURNAL).entries().values()
    old = (entry.name for entry in unused if entry.modified < cutoff and entry.name not in in_use)
    list(blobs.map(blobs.delete, old))


def _replacement(retention: Retention, number: int) -> bytes:
    """For a damaged log entry: one that may have named any key."""
    if retention.manifest.format == 1 or number == 0:
        return encode_entry(None)
    return Release(retention.pointers.get(number, Pointer(number))).encode()


def _is_whole(blobs: Blobs, details: str) -> bool:
    with suppress(DataLossError):
        return bool(read_details(blobs, details))
    return False
