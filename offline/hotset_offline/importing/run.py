"""Publishing users' own model files, where one bad file costs only itself."""

import multiprocessing
import os
import signal
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from itertools import cycle
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Literal

from hotset_core.errors import HotsetError, InvalidArgumentError, NotFoundError, quoted
from hotset_core.keys import normalise_key
from hotset_server.memory.machine import usable_cores
from hotset_store.convert import Conversion
from hotset_store.folder import model_files
from hotset_store.model.interface import Artifact
from hotset_store.versioned import Store

# Each worker spends a second or two, and some 250 MiB, on importing libraries.
_MAX_WORKERS, _FILES_WORTH_A_WORKER = 8, 24


@dataclass(slots=True)
class ImportedFile:
    """One file, and what became of it."""

    file: str
    segment: str = ""
    status: Literal["waiting", "packed", "joblib", "failed", "skipped"] = "waiting"
    version: int | None = None
    reason: str = ""
    """Why it was not packed."""
    warning: str = ""

    def fail(self, reason: str) -> None:
        self.status, self.reason = "failed", reason


def find_files(path: str, segment: str | None = None) -> list[ImportedFile]:
    """The file, or a folder's files, each with its key. In a folder, `segment` is their parent."""
    if os.path.isfile(path):
        name = os.path.basename(path)
        return [
            ImportedFile(
                path, model_files.key_for(name) if segment is None else normalise_key(segment)
            )
        ]
    if not os.path.isdir(path):
        raise NotFoundError(f"there is no file or folder at {path}")

    entries = []
    by_key = defaultdict(list)
    for name in model_files.scan(path):
        entries.append(entry := ImportedFile(os.path.join(path, name)))
        try:
            if model_files.is_other_text(entry.file):
                entry.status, entry.reason = "skipped", "it is not a LightGBM model"
                continue
            entry.segment = model_files.key_for(f"{segment}/{name}" if segment else name)
            by_key[entry.segment].append(entry)
            if not entry.segment:
                entry.fail("its name is blank, so it gives no segment")
        except (HotsetError, OSError) as error:
            entry.fail(_reason(error))
    if all(entry.status == "skipped" for entry in entries):
        raise InvalidArgumentError(f"{path} holds no .joblib, .pkl or LightGBM .txt file")

    for key, rivals in by_key.items():
        for entry in rivals if len(rivals) > 1 else ():
            other = next(rival for rival in rivals if rival is not entry)
            entry.fail(f"{other.file} is also segment {quoted(key)}; rename or remove one")
    return entries


def import_files(entries: list[ImportedFile], store: Store, on_file: Callable[[], object]) -> None:
    """Convert and publish the entries that are waiting, and record how each fared."""
    waiting = [entry for entry in entries if entry.status == "waiting"]
    count = min(usable_cores(), _MAX_WORKERS, 1 + len(waiting) // _FILES_WORTH_A_WORKER)
    with ExitStack() as stack:
        workers = [stack.enter_context(closing(_Worker())) for _ in range(count)]
        model_versions = store.publish_many(_artifacts(waiting, workers, on_file))
    versions = {model_version.key: model_version.version for model_version in model_versions}
    for entry in waiting:
        entry.version = versions.get(entry.segment)


def _artifacts(
    entries: list[ImportedFile], workers: list["_Worker"], on_file: Callable[[], object]
) -> Iterator[tuple[str, Artifact]]:
    """The workers take turns, with one file each in hand, so results come back in order."""
    for worker, entry in zip(workers, entries, strict=False):
        worker.begin(entry.file)
    for index, (entry, worker) in enumerate(zip(entries, cycle(workers))):
        result = worker.finish()
        if index + len(workers) < len(entries):
            worker.begin(entries[index + len(workers)].file)
        if isinstance(result, str):
            entry.fail(result)
        else:
            (artifact, entry.reason), entry.warning = result
            entry.status = artifact.kind
            yield entry.segment, artifact
        on_file()


_Result = tuple[Conversion, str] | str
"""A conversion and its warning, or why there is none."""


class _Worker:
    """Converts in a process of its own, since a pickle is code and can end whatever loads it.

    No library's pool will do: `ProcessPoolExecutor` fails every pending file when one crashes,
    and Pebble waits for ever on a worker that exits with code 0.
    """

    def __init__(self) -> None:
        self._running: tuple[BaseProcess, Connection] | None = None

    def begin(self, path: str) -> None:
        _, pipe = self._running = self._running or self._start()
        with suppress(ConnectionError):  # `finish` reports it.
            pipe.send(path)

    def finish(self) -> _Result:
        assert self._running
        process, pipe = self._running
        try:
            result: _Result = pipe.recv()
        except (EOFError, ConnectionError):
            self.close()
            return f"loading it crashed Python (exit code {process.exitcode})"
        return result

    def close(self) -> None:
        if self._running:
            process, pipe = self._running
            self._running = None
            pipe.close()
            process.join(timeout=1)
            process.kill()
            process.join()

    @staticmethod
    def _start() -> tuple[BaseProcess, Connection]:
        # Never forked: OpenMP hangs in the child of a process that has used it.
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        process = context.Process(target=_work, args=(theirs,), daemon=True)
        process.start()
        theirs.close()
        return process, ours


def _work(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # What a model prints is no part of a report.
    warnings.simplefilter("ignore")
    with suppress(EOFError, ConnectionError):
        while True:
            pipe.send(_convert(pipe.recv()))


def _convert(path: str) -> _Result:
    try:
        return model_files.convert_file(path)
    except Exception as error:
        return _reason(error)


def _reason(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"it cannot be read: {error.strerror}"
    return str(error) if isinstance(error, HotsetError) else f"{type(error).__name__}: {error}"
