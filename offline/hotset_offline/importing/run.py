"""Publishing users' own model files as one release, where one bad file costs only itself."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import cycle
from typing import Literal

from hotset_core.errors import HotsetError, InvalidArgumentError, NotFoundError, quoted
from hotset_core.keys import normalise_key
from hotset_offline.importing.worker import Job, Worker
from hotset_offline.releases import review_import
from hotset_server.memory.machine import usable_cores
from hotset_store.folder import listing, model_files
from hotset_store.formats.mlflow import MANIFEST
from hotset_store.model.interface import Artifact
from hotset_store.pickled.caller import TargetTransform
from hotset_store.versioned import InputFile, Release, Store, Summary

# Each worker spends a second or two, and some 250 MiB, on importing libraries.
_MAX_WORKERS, _FILES_WORTH_A_WORKER = 8, 24


@dataclass(slots=True)
class ImportedFile:
    """One file or MLflow directory, and what became of it."""

    file: str
    segment: str = ""
    status: Literal["waiting", "packed", "joblib", "failed", "skipped"] = "waiting"
    version: int | None = None
    reason: str = ""
    """Why it was not packed."""
    warning: str = ""
    example: str | None = None
    """The file of example rows that it is checked on."""

    def fail(self, reason: str) -> None:
        self.status, self.reason = "failed", reason


def find_files(
    path: str, segment: str | None = None, example: str | None = None
) -> list[ImportedFile]:
    """The file, or a folder's files, each with its key. In a folder, `segment` is their parent.

    `example` takes the place of any that the folder holds.
    """
    if os.path.isfile(path):
        key = listing.key_for(os.path.basename(path)) if segment is None else normalise_key(segment)
        return [ImportedFile(path, key, example=example)]
    if not os.path.isdir(path):
        raise NotFoundError(f"there is no file or folder at {path}")

    by_key, skipped = listing.arrange(path, listing.walk(path))
    entries = [
        ImportedFile(os.path.join(path, file), status="skipped", reason=reason)
        for file, reason in skipped.items()
    ]
    for key, files in by_key.items():
        alike = [_entry(path, found, key, segment, example) for found in files]
        for entry in alike if len(alike) > 1 else ():
            other = next(each for each in alike if each is not entry)
            entry.fail(
                f"{other.file} is also segment {quoted(entry.segment)}; rename or remove one"
            )
        entries += alike
    if example is not None:
        entries = [entry for entry in entries if not _is_same_file(entry.file, example)]
    if all(entry.status == "skipped" for entry in entries):
        known = [f"; {e.file}: {e.reason}" for e in entries if e.reason != listing.NOT_A_MODEL]
        raise InvalidArgumentError(
            f"{path} holds no .joblib, .pkl or other model file{''.join(known[:3])}"
        )
    return sorted(entries, key=lambda entry: entry.file)


def _entry(
    top: str, found: listing.Found, key: str, parent: str | None, example: str | None
) -> ImportedFile:
    entry = ImportedFile(os.path.join(top, found.file) if found.file else top, example=example)
    if listing.is_other_text(entry.file):
        entry.status, entry.reason = "skipped", "it is not a LightGBM model"
        return entry
    try:
        # An MLflow directory that is named by itself is one model, as a file is.
        own = f"{parent}/{key}" if found.file else parent
        entry.segment = normalise_key(own) if parent and own else key
        if example is None and found.example and not _has_signature(entry.file):
            entry.example = os.path.join(top, found.example)
    except HotsetError as error:
        entry.fail(str(error))
    if not key:
        entry.fail("its name is blank, so it gives no segment")
    return entry


def _has_signature(path: str) -> bool:
    return is_mlflow(path) and model_files.locate(path).types is not None


def is_mlflow(path: str) -> bool:
    return os.path.isfile(os.path.join(path, MANIFEST))


def _is_same_file(first: str, second: str) -> bool:
    return os.path.realpath(first) == os.path.realpath(second)


def import_files(
    entries: list[ImportedFile],
    store: Store,
    on_file: Callable[[], object],
    *,
    transform: TargetTransform = "",
    stage: bool = False,
    force: bool = False,
) -> Release | None:
    """Convert the entries that are waiting, and record how each fared. None if all of them fail."""
    waiting = [entry for entry in entries if entry.status == "waiting"]
    count = min(usable_cores(), _MAX_WORKERS, 1 + len(waiting) // _FILES_WORTH_A_WORKER)
    with store.draft("import") as draft, ExitStack() as stack:
        workers = [stack.enter_context(closing(Worker())) for _ in range(count)]
        files = []
        for entry, artifact in _artifacts(waiting, workers, transform, on_file):
            draft.add(entry.segment, artifact)
            is_file = os.path.isfile(entry.file)
            files.append(
                InputFile.of(entry.file if is_file else model_files.locate(entry.file).path)
            )
        if not files:
            return None
        held = () if force else review_import(store, draft).reasons
        release = draft.commit(Summary(tuple(files)), stage=stage, held=held)
    versions = {model_version.key: model_version.version for model_version in draft.versions}
    for entry in waiting:
        entry.version = versions.get(entry.segment)
    return release


def _artifacts(
    entries: list[ImportedFile],
    workers: list[Worker],
    transform: TargetTransform,
    on_file: Callable[[], object],
) -> Iterator[tuple[ImportedFile, Artifact]]:
    """The workers take turns, with one file each in hand, so results come back in order."""
    jobs = (Job(entry.file, entry.example, transform) for entry in entries)
    for worker, first in zip(workers, jobs, strict=False):
        worker.begin(first)
    for entry, worker in zip(entries, cycle(workers)):
        result = worker.finish()
        if job := next(jobs, None):
            worker.begin(job)
        if isinstance(result, str):
            entry.fail(result)
        else:
            (artifact, entry.reason), entry.warning = result
            entry.status = artifact.kind
            yield entry, artifact
        on_file()
