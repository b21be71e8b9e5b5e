"""Writing a release, so that one write of the manifest shows all of it.

1. Take a number, by creating the release's record.
2. Append the release's change to each head. No lineage has the number yet, so nobody sees it.
3. Swap the manifest. If another release went live meanwhile, first rebase on that one.
"""

import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from hotset_core.errors import HotsetError, UnavailableError
from hotset_store.versioned.blobs import Blobs, UnknownOutcomeError
from hotset_store.versioned.cataloguing import REFRESH_ENTRIES, write_snapshot
from hotset_store.versioned.head import Head, update_head
from hotset_store.versioned.log import Log
from hotset_store.versioned.manifest import Manifest, read_manifest, update_manifest
from hotset_store.versioned.migration import migrate
from hotset_store.versioned.records import numbered
from hotset_store.versioned.release import RELEASES, Pointer, Release

_LARGE_RELEASE = 100


class Commit:
    """One release on its way into a store. Making this takes its number, which is step 1."""

    def __init__(
        self, blobs: Blobs, release: Release, keys: Collection[str], *, trained: bool
    ) -> None:
        self._blobs, self._keys, self._trained = blobs, keys, trained
        self._log = Log(blobs, RELEASES)
        manifest, number = migrate(blobs), 0
        self._identity = manifest.identity
        while True:
            number = self._log.find_end(max(number, manifest.log_end))
            pointer = manifest.live.child(number, secrets.token_hex(8), trained=trained)
            self.release = replace(release, pointer=pointer)
            created = blobs.put(numbered(RELEASES, number), self.release.encode())
            # A prune may have deleted an old record of this number since the manifest was read.
            manifest = read_manifest(blobs)
            if created and manifest.may_commit(number):
                return

    def finish(self, promoting: int | None = None) -> Manifest:
        """Step 3. `promoting` is a staged release that this one takes the place of."""
        number = self.release.number

        def commit(latest: Manifest) -> Manifest:
            if latest.identity != self._identity or (
                number < latest.journal_start and number not in latest.committed
            ):
                raise UnavailableError(
                    f"the store was replaced or pruned while release {number} was being written; "
                    "nothing has changed, so run the command again"
                )
            if number in latest.committed:
                return latest
            if latest.live.number != self.release.parent:
                self._rebase(latest.live)
            new = replace(
                latest, committed=latest.committed.plus(number), kept=latest.kept.plus(number)
            )
            if promoting is not None:
                new = replace(new, staged=new.staged.minus(promoting))
            if self.release.staged:
                return replace(new, staged=new.staged.plus(number))
            return new.with_live(self.release.pointer)

        with naming_doubt(f"release {number}"):
            manifest = update_manifest(self._blobs, commit)
        if len(self._keys) >= _LARGE_RELEASE or number - manifest.catalog_end >= REFRESH_ENTRIES:
            with suppress(HotsetError):  # Servers can do without a snapshot.
                write_snapshot(self._blobs)
        return manifest

    def _rebase(self, live: Pointer) -> None:
        """Make `live` the parent. Where both change a key, our change must be the later one."""
        number, _, lineage, _, token = self.release.pointer
        contested: set[str] = set()
        for keys in self._log.keys(lineage.minus(number) ^ live.lineage, however_many=True):
            contested.update(self._keys if keys is None else filter(self._keys.__contains__, keys))

        def move_last(head: Head) -> Head:
            history = sorted(head.history, key=lambda change: change.release == number)
            return replace(head, history=tuple(history))

        list(self._blobs.map(lambda key: update_head(self._blobs, key, move_last), contested))
        pointer = live.child(number, token, trained=self._trained)
        self.release = replace(self.release, pointer=pointer)
        name, data = numbered(RELEASES, number), self.release.encode()
        while not self._blobs.put(name, data, replacing=self._blobs.get(name)):
            pass


@contextmanager
def naming_doubt(what: str) -> Iterator[None]:
    """Around a write of the manifest: if its outcome stays unknown, say how to find it out."""
    try:
        yield
    except UnknownOutcomeError as error:
        raise UnknownOutcomeError(
            f"{what} may or may not have taken effect, and `hotset releases list` will tell "
            f"once the store answers: {error}"
        ) from None
