"""Which releases, and which versions of each segment, a prune keeps."""

from contextlib import suppress
from dataclasses import replace

from hotset_core.errors import DataLossError
from hotset_store.versioned.blobs import Blobs
from hotset_store.versioned.head import LOST, Change, Head
from hotset_store.versioned.manifest import Manifest
from hotset_store.versioned.numbers import NumberSet
from hotset_store.versioned.release import Pointer, read_release


class Retention:
    """Keeps some releases whole, and of each live segment its newest versions, `keep` in all.

    Those releases are the live one, its ancestors up to `keep` in all but at least its parent,
    the one that was live last, and the staged ones. Unfinished releases are left alone unless
    their number is below `log_start`.
    """

    def __init__(self, blobs: Blobs, manifest: Manifest, keep: int, log_start: int) -> None:
        self._keep = keep
        self.pointers = _kept_releases(blobs, manifest, max(keep, 2))
        kept = NumberSet.of(number for number in self.pointers if number in manifest.kept)
        self.releases_dropped = len(manifest.kept) - len(kept)
        self.manifest = replace(
            manifest,
            journal_start=max(log_start, manifest.journal_start),
            kept=kept,
            staged=NumberSet.of(number for number in manifest.staged if number in kept),
        )

    def trim(self, head: Head) -> Head:
        manifest, live = self.manifest, self.manifest.live.lineage
        needed = {head.change_in(pointer.lineage) for pointer in self.pointers.values()}
        needed |= {change for change in head.history if manifest.may_commit(change.release)}
        versions = {change.version for change in needed}
        if (current := head.change_in(live).version) is not None:
            others = [v.version for v in reversed(head.versions_of(live)) if v.version != current]
            versions.update(others[: self._keep - 1])

        def stays(change: Change) -> bool:
            """Beside the needed ones, those that say where a kept version came from."""
            kept = change.version is not None and change.version in versions
            return change in needed or (kept and (change.added or change.release in live))

        trimmed = replace(
            head,
            model_versions=tuple(v for v in head.model_versions if v.version in versions),
            history=tuple(filter(stays, head.history)),
        )
        if trimmed == head:
            return head
        original = head.original if head.original in {None, *versions} else LOST
        return replace(trimmed, original=original, pruned=max(head.pruned, manifest.sequence))


def _kept_releases(blobs: Blobs, manifest: Manifest, ancestors: int) -> dict[int, Pointer]:
    """A release whose record is damaged cannot be served, unless the manifest can rebuild it."""
    live = manifest.live
    pointers = {live.number: live}

    def keep(number: int | None) -> Pointer | None:
        if number is None or number not in manifest.kept:
            return None
        with suppress(DataLossError):
            return pointers.setdefault(number, read_release(blobs, number).pointer)
        if number == live.parent:
            return pointers.setdefault(
                number, Pointer(number, None, live.lineage.minus(live.number))
            )
        return None

    ancestor: Pointer | None = live
    while ancestor and len(pointers) < ancestors:
        ancestor = keep(ancestor.parent)
    for number in (manifest.previous, *manifest.staged):
        keep(number)
    return pointers
