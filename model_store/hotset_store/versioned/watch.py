"""A server's view of a store: what has changed, and which segments it surely lacks."""

import logging
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from hotset_core.errors import DataLossError, UnavailableError
from hotset_store.versioned.blobs import Blobs
from hotset_store.versioned.catalog.snapshot import Snapshot, hash_key
from hotset_store.versioned.cataloguing import REFRESH_ENTRIES, read_snapshot
from hotset_store.versioned.journal import Follower
from hotset_store.versioned.log import Log
from hotset_store.versioned.manifest import Manifest, read_manifest
from hotset_store.versioned.release import read_release

_log = logging.getLogger(__name__)

TRUST_SECONDS = 3
"""How long after a poll the catalog may be used."""

# Writers refresh the snapshot long before either. If they cannot, we do without.
_MAX_ENTRIES_BEHIND = 4 * REFRESH_ENTRIES
_MAX_KEYS = 2**16


@dataclass(slots=True)
class _Catalog:
    snapshot: Snapshot
    since: set[int]
    """The hashes of the keys that the log names after the snapshot, up to entry `end`."""
    end: int


class Watch:
    """Follows a store for a server. One thread polls it; any may ask what it `lacks`."""

    def __init__(self, blobs: Blobs, manifest: Manifest) -> None:
        self._blobs = blobs
        self._follower = Follower(blobs)
        self._catalog: _Catalog | None = None
        self._tried = ""
        self._trusted_until = 0.0
        self.manifest = manifest
        """As of the last poll that succeeded."""

    def lacks(self, key: str, release: int | None = None) -> bool:
        """The catalog covers every release that was kept at the last poll."""
        if release is not None and not self.manifest.keeps(release):
            return False
        catalog = self._catalog
        if catalog is None or time.monotonic() > self._trusted_until:
            return False
        hashed = hash_key(key)
        return hashed not in catalog.since and not catalog.snapshot.holds(key, hashed)

    def poll(self) -> set[str] | None:
        """The keys whose live version may have changed since the last poll, or None for any."""
        started = time.monotonic()
        try:
            manifest = read_manifest(self._blobs)
            changed = self._changed(self.manifest, manifest)
        except Exception:
            self._trusted_until = 0.0
            raise
        self._update_catalog(manifest, afresh=changed is None)
        self.manifest, self._trusted_until = manifest, started + TRUST_SECONDS
        return changed

    def _changed(self, old: Manifest, new: Manifest) -> set[str] | None:
        same_log = (old.identity, old.format) == (new.identity, new.format)
        if new.format == 1:
            changed = self._follower.poll(new)
            return changed if same_log else None
        if new == old:
            return set()
        differing = old.live.lineage ^ new.live.lineage
        if not same_log or len(differing) > _MAX_ENTRIES_BEHIND or self._restored(old, new):
            return None
        return self._keys(new, differing)

    def _restored(self, old: Manifest, new: Manifest) -> bool:
        """Whether a backup may have been restored, after which release numbers are used again."""
        if new.sequence > old.sequence:
            with suppress(DataLossError):
                return read_release(self._blobs, old.live.number).pointer != old.live
        return True

    def _keys(self, manifest: Manifest, entries: Iterable[int]) -> set[str] | None:
        named: set[str] = set()
        for keys in Log.of(self._blobs, manifest).keys(entries):
            if keys is None or len(named) > _MAX_KEYS:
                return None
            named.update(keys)
        return named

    def _update_catalog(self, manifest: Manifest, *, afresh: bool) -> None:
        end = self._follower.end if manifest.format == 1 else manifest.log_end
        try:
            if afresh or manifest.catalog != self._tried:
                # The old one goes first, so that memory never holds two.
                self._catalog, self._tried = None, manifest.catalog
                self._catalog = self._read_catalog(manifest, end)
            elif self._catalog and not self._extend(self._catalog, manifest, end):
                self._catalog = None
        except UnavailableError:
            self._catalog, self._tried = None, ""
        except DataLossError as error:
            _log.warning("%s; unknown segments are slower until `hotset models prune`", error)

    def _read_catalog(self, manifest: Manifest, end: int) -> _Catalog | None:
        """None unless the log leads from the snapshot to now without a break."""
        start = manifest.catalog_end
        if not manifest.catalog or start < manifest.journal_start:
            return None
        if start > end and not Log.of(self._blobs, manifest).get(start - 1):
            return None
        catalog = _Catalog(read_snapshot(self._blobs, manifest), set(), start)
        return catalog if self._extend(catalog, manifest, end) else None

    def _extend(self, catalog: _Catalog, manifest: Manifest, end: int) -> bool:
        if end > catalog.end:
            near = end - catalog.end <= _MAX_ENTRIES_BEHIND
            keys = self._keys(manifest, range(catalog.end, end)) if near else None
            if keys is None:
                return False
            catalog.since.update(map(hash_key, keys))
            catalog.end = end
        return len(catalog.since) <= _MAX_KEYS
