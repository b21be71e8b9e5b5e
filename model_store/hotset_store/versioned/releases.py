"""Looking up a store's releases, and choosing which one is live."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Literal

from hotset_core.errors import DataLossError, InvalidArgumentError, NotFoundError, quoted
from hotset_store.source import ReleaseNotFoundError
from hotset_store.versioned.blobs import Blobs
from hotset_store.versioned.commit import naming_doubt
from hotset_store.versioned.draft import Draft
from hotset_store.versioned.head import read_head
from hotset_store.versioned.manifest import Manifest, read_manifest, update_manifest
from hotset_store.versioned.numbers import NumberSet
from hotset_store.versioned.release import Pointer, Release, read_keys, read_release, read_summary
from hotset_store.versioned.summary import Summary

State = Literal["live", "staged", "held", "earlier", "inactive"]
"""An earlier release is part of the live one. An inactive one was rolled back, or promoted anew."""

_LINEAGES_CACHED = 64


class Releases:
    """A store's releases: reads their records, and promotes, rolls back and discards them."""

    def __init__(self, blobs: Blobs, manifest: Manifest) -> None:
        self._blobs = blobs
        self._pointer = lru_cache(_LINEAGES_CACHED)(lambda n: read_release(blobs, n).pointer)
        self.manifest = manifest
        """As it was last read."""

    def refresh(self) -> Manifest:
        self.manifest = manifest = read_manifest(self._blobs)
        return manifest

    def clear_cache(self) -> None:
        self._pointer.cache_clear()

    def keeping(self, number: int, *, fresh: bool = False) -> Manifest:
        """A manifest that keeps the release. The last one read will do unless `fresh`."""
        manifest = self.manifest
        if fresh or not manifest.keeps(number):
            manifest = self.refresh()
        if not manifest.keeps(number):
            raise _not_found(number, manifest)
        return manifest

    def lineage(self, number: int, manifest: Manifest) -> NumberSet:
        return (manifest.live if number == manifest.live.number else self._pointer(number)).lineage

    def get(self, number: int) -> Release:
        self.keeping(number, fresh=True)
        return read_release(self._blobs, number)

    def newest(self, limit: int) -> Iterator[Release | DataLossError]:
        """The kept releases, highest first. The live one and staged ones are always among them."""
        manifest = self.refresh()
        numbers = {*sorted(manifest.kept, reverse=True)[:limit], *manifest.staged}
        if manifest.format == 1 or manifest.live.number in manifest.kept:
            numbers.add(manifest.live.number)

        def read(number: int) -> Release | DataLossError:
            try:
                return read_release(self._blobs, number)
            except DataLossError as error:
                return error

        return self._blobs.map(read, sorted(numbers, reverse=True))

    def state(self, number: int) -> State:
        return state_of(self.get(number), self.manifest)

    def summary(self, number: int | None) -> Summary | None:
        """None if the release recorded none. This works for the source of any kept version."""
        return read_summary(self._blobs, read_release(self._blobs, number)) if number else None

    def promote(self, number: int) -> Release:
        """Make a release live, and return the one that then is.

        If others have gone live since it was committed, making it live as it is would undo them.
        Its changes are then made again on top of theirs, as a new release.
        """
        release = self.get(number)
        live = self.manifest.live
        if number == live.number:
            return release
        if number == 0 or number in live.lineage:
            raise InvalidArgumentError(
                f"release {number} is part of the live release, {live.number}; to go back to it, "
                f"run `hotset releases rollback --to {number}`"
            )
        if release.parent == live.number and self._switch(live, release.pointer):
            return release
        return self._apply_again(release)

    def rollback(self, to: int | None = None) -> Release:
        """Make an earlier release live again: by default the live one's parent."""
        live = self.refresh().live
        if to is None:
            to = live.parent
            if to is None or (to == 0 and 0 not in self.manifest.committed):
                raise NotFoundError(f"there is no release before the live one, {live.number}")
        release = self.get(to)
        if to in self.manifest.staged:
            raise InvalidArgumentError(
                f"release {to} has never been live; to make it so, run "
                f"`hotset releases promote {to}`"
            )
        if to != live.number and not self._switch(live, release.pointer):
            raise InvalidArgumentError(
                f"release {self.manifest.live.number} has just gone live, so nothing was rolled "
                "back; see `hotset releases list`, and choose again"
            )
        return release

    def discard(self, number: int) -> None:
        """Give up a staged or held release, whose models the next prune then deletes."""
        if number not in self.keeping(number, fresh=True).staged:
            raise InvalidArgumentError(f"release {number} is neither staged nor held")

        def drop(latest: Manifest) -> Manifest:
            if number not in latest.staged and number in latest.kept:
                raise InvalidArgumentError(f"release {number} has just been promoted")
            return replace(
                latest, staged=latest.staged.minus(number), kept=latest.kept.minus(number)
            )

        self._update(f"discarding release {number}", drop)

    def _switch(self, old: Pointer, new: Pointer) -> bool:
        """Move the manifest's pointer unless another command has. Say whether `new` went live."""

        def switch(latest: Manifest) -> Manifest:
            if not latest.keeps(new.number):
                raise _not_found(new.number, latest)
            return latest.with_live(new) if latest.live == old else latest

        live = self._update(f"the switch to release {new.number}", switch).live
        # A publisher may have built on it before we could read our own write back.
        telling = (old.lineage ^ new.lineage).plus(new.number)
        return all((number in live.lineage) == (number in new.lineage) for number in telling)

    def _update(self, what: str, change: Callable[[Manifest], Manifest]) -> Manifest:
        with naming_doubt(what):
            self.manifest = manifest = update_manifest(self._blobs, change)
        return manifest

    def _apply_again(self, release: Release) -> Release:
        blobs, number = self._blobs, release.number

        def chosen(key: str) -> tuple[str, int | None]:
            head = read_head(blobs, key)
            if (
                head is None
                or (change := head.change_in(release.pointer.lineage)).release != number
            ):
                self.keeping(number, fresh=True)
                raise DataLossError(f"release {number} has lost its version of {quoted(key)}")
            return key, change.version

        summary = None
        with suppress(DataLossError):
            summary = read_summary(blobs, release)
        with Draft(blobs, f"promote {number}") as draft:
            for key, version in blobs.map(chosen, read_keys(blobs, release)):
                draft.restore(key, version)
            return draft.commit(summary, promoting=number)


def state_of(release: Release, manifest: Manifest) -> State:
    if release.number == manifest.live.number:
        return "live"
    if release.number in manifest.staged:
        return "held" if release.held else "staged"
    return (
        "earlier" if release.number == 0 or release.number in manifest.live.lineage else "inactive"
    )


def _not_found(number: int, manifest: Manifest) -> ReleaseNotFoundError:
    fate = "has been pruned" if number in manifest.committed else "does not exist"
    return ReleaseNotFoundError(f"release {number} {fate}; the live one is {manifest.live.number}")
