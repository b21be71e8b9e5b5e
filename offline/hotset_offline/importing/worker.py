"""The process that loads and converts model files."""

import multiprocessing
import os
import signal
import sys
import warnings
from contextlib import suppress
from functools import lru_cache
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import NamedTuple

from hotset_core.errors import HotsetError
from hotset_store.convert import Conversion
from hotset_store.folder import model_files
from hotset_store.formats.example_files import read_example
from hotset_store.pickled.caller import TargetTransform


class Job(NamedTuple):
    """One file to convert."""

    path: str
    example: str | None
    transform: TargetTransform


_Result = tuple[Conversion, str] | str
"""A conversion and its warning, or why there is none."""


class Worker:
    """Converts in a process of its own, since a pickle is code and can end whatever loads it.

    No library's pool will do: `ProcessPoolExecutor` fails every pending file when one crashes,
    and Pebble waits for ever on a worker that exits with code 0.
    """

    def __init__(self) -> None:
        self._running: tuple[BaseProcess, Connection] | None = None

    def begin(self, job: Job) -> None:
        _, pipe = self._running = self._running or self._start()
        with suppress(ConnectionError):  # `finish` reports it.
            pipe.send(job)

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


_read_example = lru_cache(maxsize=1)(read_example)


def _convert(job: Job) -> _Result:
    try:
        example = None if job.example is None else _read_example(job.example)
        return model_files.convert_file(job.path, example, job.transform)
    except Exception as error:
        return _reason(error)


def _reason(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"it cannot be read: {error.strerror}"
    return str(error) if isinstance(error, HotsetError) else f"{type(error).__name__}: {error}"
