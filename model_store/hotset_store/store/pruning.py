"""Reclaiming space: old versions, what interrupted publishes left, and the journal's past."""

import re
import time
from dataclasses import dataclass, replace

from hotset_store.errors import DataLossError
from hotset_store.store.blobs import Entry
from hotset_store.store.directory import STAGING
from hotset_store.store.head import MODELS, Head, head_name
from hotset_store.store.journal import JOURNAL
from hotset_store.store.manifest import update_manifest
from hotset_store.store.store import Store

# Younger leftovers may belong to a publish that is still running, and younger journal entries
# may not have reached every server.
GRACE_SECONDS = 24 * 3600

# Only names of our own making are ever deleted.
_MODEL_FILE = re.compile(rf"{MODELS}\w\w/([0-9a-f]{{32}})-[0-9a-f]{{16}}\.model")
_STAGED_FILE = re.compile(rf"{STAGING}[0-9a-f]{{32}}")
_JOURNAL_ENTRY = re.compile(rf"{JOURNAL}(\d{{12}})\.json")


@dataclass(slots=True)
class Pruned:
    versions: int = 0
    leftovers: int = 0
    bytes: int = 0


def prune(store: Store, keep: int, *, dry_run: bool = False) -> Pruned:
    """Keep each segment's current version, and its newest others up to `keep` in all."""
    pruned = Pruned()
    cutoff = time.time() - GRACE_SECONDS
    for head in store.scan():
        if isinstance(head, Head):
            _prune_versions(store, head, keep, pruned, dry_run)
    for prefix in (MODELS, STAGING):
        for entry in store.blobs.list(prefix):
            if entry.modified < cutoff and _is_leftover(store, entry):
                pruned.leftovers += 1
                pruned.bytes += entry.size
                if not dry_run:
                    store.blobs.delete(entry.name)
    if not dry_run:
        _prune_journal(store, cutoff)
    return pruned


def _prune_versions(store: Store, head: Head, keep: int, pruned: Pruned, dry_run: bool) -> None:
    others = [release for release in reversed(head.releases) if release != head.current]
    doomed = others[keep - 1 :] if head.current else others

    def forget(latest: Head) -> Head:
        kept = (r for r in latest.releases if r not in doomed or r == latest.current)
        return replace(latest, releases=tuple(kept))

    if doomed and not dry_run:
        spared = store.update_head(head.key, forget).releases
        doomed = [release for release in doomed if release not in spared]
        for release in doomed:
            store.blobs.delete(release.file)
    pruned.versions += len(doomed)
    pruned.bytes += sum(release.size for release in doomed)


def _is_leftover(store: Store, entry: Entry) -> bool:
    found = _MODEL_FILE.fullmatch(entry.name)
    if not found:
        return bool(_STAGED_FILE.fullmatch(entry.name))
    blob = store.blobs.get(head_name(found[1]))
    try:
        releases = Head.decode(blob.data, entry.name).releases if blob else ()
    except DataLossError:
        return False
    return all(release.file != entry.name for release in releases)


def _prune_journal(store: Store, cutoff: float) -> None:
    old = {
        int(found[1]): entry.name
        for entry in store.blobs.list(JOURNAL)
        if entry.modified < cutoff and (found := _JOURNAL_ENTRY.fullmatch(entry.name))
    }
    start = max(old, default=-1) + 1
    update_manifest(store.blobs, lambda m: replace(m, journal_start=max(start, m.journal_start)))
    for name in old.values():
        store.blobs.delete(name)
