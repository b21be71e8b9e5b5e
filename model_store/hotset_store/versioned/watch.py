"""A server's view of a store: what has changed, and which segments it surely lacks."""

import logging
import time
from typing import NamedTuple

from hotset_core.errors import DataLossError, UnavailableError
from hotset_store.versioned.blobs import Blobs
from hotset_store.versioned.catalog.snapshot import Snapshot, hash_key
from hotset_store.versioned.cataloguing import REFRESH_ENTRIES, read_snapshot
from hotset_store.versioned.journal import Follower, entry_name, read_entries
from hotset_store.versioned.manifest import Manifest, read_manifest

_log = logging.getLogger(__name__)

TRUST_SECONDS = 3
"""How long after a poll the catalog may speak for the store."""

# Writers refresh the snapshot long before either. If they cannot, we do without.
_MAX_ENTRIES_BEHIND = 4 * REFRESH_ENTRIES
_MAX_KEYS_SINCE = 2**16


class _Catalog(NamedTuple):
    snapshot: Snapshot
    since: set[int]
    """The hashes of the keys that the journal has named after the snapshot."""


class Watch:
    """Follows a store for a server. One thread polls it; any may ask what it `lacks`."""

    def __init__(self, blobs: Blobs) -> None:
        self._blobs = blobs
        self._follower = Follower(blobs)
        self._catalog: _Catalog | None = None
        self._tried = ""
        self._trusted_until = 0.0

    def lacks(self, key: str) -> bool:
        catalog = self._catalog
        if catalog is None or time.monotonic() > self._trusted_until:
            return False
        hashed = hash_key(key)
        return hashed not in catalog.since and not catalog.snapshot.holds(key, hashed)

    def poll(self) -> tuple[Manifest, set[str] | None]:
        started = time.monotonic()
        try:
            manifest = read_manifest(self._blobs)
            changed = self._follower.poll(manifest)
        except Exception:
            self._trusted_until = 0.0
            raise
        if changed is None or manifest.catalog != self._tried:
            self._reload(manifest)
        elif self._catalog:
            self._catalog.since.update(map(hash_key, changed))
            if len(self._catalog.since) > _MAX_KEYS_SINCE:
                self._catalog = None
        self._trusted_until = started + TRUST_SECONDS
        return manifest, changed

    def _reload(self, manifest: Manifest) -> None:
        # The old one goes first, so that memory never holds two.
        self._catalog, self._tried = None, manifest.catalog
        try:
            if manifest.catalog and (since := self._named_since(manifest)) is not None:
                self._catalog = _Catalog(read_snapshot(self._blobs, manifest), since)
        except UnavailableError:
            self._tried = ""
        except DataLossError as error:
            _log.warning("%s; unknown segments are slower until `hotset models prune`", error)

    def _named_since(self, manifest: Manifest) -> set[int] | None:
        """None unless the journal leads from the snapshot to now without a break."""
        start, end = manifest.catalog_end, self._follower.end
        if start < manifest.journal_start or end - start > _MAX_ENTRIES_BEHIND:
            return None
        if start > end and not self._blobs.get(entry_name(start - 1)):
            return None
        hashes: set[int] = set()
        for keys in read_entries(self._blobs, start, end):
            if keys is None:
                return None
            hashes.update(map(hash_key, keys))
        return hashes
