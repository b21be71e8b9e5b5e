"""Collecting the changes of one release."""

import heapq
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Self

from hotset_core.errors import (
    HotsetError,
    InvalidArgumentError,
    NotFoundError,
    UnavailableError,
    quoted,
)
from hotset_core.keys import normalise_key
from hotset_store.model.interface import Artifact
from hotset_store.source import ModelVersion
from hotset_store.versioned.blobs import Blobs
from hotset_store.versioned.commit import Commit
from hotset_store.versioned.head import Change, Head, new_model_name, update_head
from hotset_store.versioned.release import MAX_KEYS_IN_A_RECORD, Reason, Release, write_details
from hotset_store.versioned.summary import Summary

GRACE_SECONDS = 24 * 3600
"""How long a prune spares what no committed release has, as its publisher may still be running."""

_LARGEST_RECORDED = 1000


class Draft:
    """The models and retirements of a release, none of which shows until `commit`.

    Each model is written to the store as it is added. Leaving the `with` block without a commit
    deletes them.
    """

    def __init__(self, blobs: Blobs, command: str) -> None:
        self._blobs, self._command = blobs, command
        self._choices: dict[str, int | None] = {}
        self._committing = False
        self.versions: list[ModelVersion] = []
        """The models added, in order. They have their version numbers after the commit."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if not self._committing:
            with suppress(HotsetError):  # They may be the very thing that filled the disk.
                list(self._blobs.map(self._blobs.delete, (v.file for v in self.versions)))

    def add(self, segment: str, artifact: Artifact) -> None:
        key = normalise_key(segment)
        if not key:
            raise InvalidArgumentError('a segment key cannot be empty; the global model\'s is "*"')
        self.versions.append(self._upload(key, artifact))
        self._choices.pop(key, None)

    def retire(self, *keys: str) -> None:
        self._choices |= dict.fromkeys(keys)

    def restore(self, key: str, version: int | None) -> None:
        """Choose a version that the store has already. None retires the segment."""
        self._choices[key] = version

    def commit(
        self,
        summary: Summary | None = None,
        *,
        stage: bool = False,
        held: Sequence[Reason] = (),
        promoting: int | None = None,
    ) -> Release:
        """Store the release, and make it live unless it is to be staged or there are reasons."""
        self.versions[:] = map(self._upload_again_if_old, self.versions)
        added: dict[str, list[ModelVersion]] = {key: [] for key in self._choices}
        for model_version in self.versions:
            added.setdefault(model_version.key, []).append(model_version)
        release = replace(
            self._describe(list(added), summary), staged=stage or bool(held), held=tuple(held)
        )
        commit = Commit(self._blobs, release, added, trained=bool(summary and summary.overall))

        def write(key: str) -> list[ModelVersion]:
            return self._write_head(commit.release.number, key, added[key])

        numbered = {v.file: v for some in self._blobs.map(write, added) for v in some}
        self.versions[:] = (numbered[model_version.file] for model_version in self.versions)
        self._committing = True
        commit.finish(promoting)
        return commit.release

    def _describe(self, keys: list[str], summary: Summary | None) -> Release:
        retired = sum(version is None for version in self._choices.values())
        rows = {key: figures.rows for key, figures in summary.segments.items()} if summary else {}
        few = len(keys) <= MAX_KEYS_IN_A_RECORD
        return Release(
            command=self._command,
            time=round(time.time(), 3),
            published=len(keys) - retired,
            retired=retired,
            keys=keys if few else None,
            largest=heapq.nlargest(_LARGEST_RECORDED, rows, key=rows.__getitem__),
            details=write_details(self._blobs, keys, summary) if summary or not few else None,
        )

    def _write_head(self, release: int, key: str, added: list[ModelVersion]) -> list[ModelVersion]:
        """Returns `added` with their version numbers."""

        def append(head: Head) -> Head:
            if any(change.release == release for change in head.history):
                return head
            new = [v._replace(version=n) for n, v in enumerate(added, head.last_version + 1)]
            changes = [Change(release, v.version, added=True) for v in new]
            if key in self._choices:
                version = self._choices[key]
                if version is not None and head.find(version) is None:
                    raise NotFoundError(f"version {version} of {quoted(key)} has just been pruned")
                changes.append(Change(release, version))
            return replace(
                head,
                model_versions=(*head.model_versions, *new),
                last_version=head.last_version + len(new),
                history=(*head.history, *changes),
            )

        files = {model_version.file for model_version in added}
        head = update_head(self._blobs, key, append, mend=True)
        return [v for v in head.model_versions if v.file in files]

    def _upload(self, key: str, artifact: Artifact) -> ModelVersion:
        file, size = new_model_name(key), len(artifact.data)
        self._blobs.put(file, artifact.data)
        now = round(time.time(), 3)
        return ModelVersion(key, 0, artifact.kind, file, size, artifact.footprint, now)

    def _upload_again_if_old(self, uploaded: ModelVersion) -> ModelVersion:
        """A prune would soon take so old a file for a leftover."""
        if time.time() - uploaded.published < GRACE_SECONDS / 2:
            return uploaded
        blob = self._blobs.get(uploaded.file)
        if blob is None:
            raise UnavailableError(
                f"the new model of {quoted(uploaded.key)} waited so long for the rest of its "
                "release that a prune has taken it; publish it again"
            )
        return self._upload(uploaded.key, Artifact(blob.data, uploaded.kind, uploaded.footprint))
