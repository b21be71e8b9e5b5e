"""Records the cache's accesses as CSV, for `hotset simulate` and `hotset tune` to replay."""

import errno
import logging
import os
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

from hotset_core.errors import InvalidArgumentError, quoted
from hotset_core.sizes import MIB
from hotset_server.trace_format import HEADER, trace_line

_MAX_WAITING = 2**14
_FLUSH_SECONDS = 0.1
_LINES_PER_WRITE = 256
_LONGEST_LINE = 2**14
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

_log = logging.getLogger(__name__)


class TraceRecorder:
    """Appends to `path`. At `max_bytes` it becomes `path.1`, and `keep` such parts are kept.

    A thread does the writing. What it cannot keep up with, or the disk cannot take, is counted
    in `dropped`.
    """

    def __init__(self, path: str | Path, max_bytes: int = 64 * MIB, keep: int = 4) -> None:
        self._path, self._max_bytes, self._keep = Path(path), max_bytes, keep
        self._waiting: deque[tuple[float, str, int, float]] = deque()
        self._overflowed = self._unwritten = 0
        self._failing = False
        self._closing = threading.Event()
        try:
            self._prepare()
        except OSError as error:
            if error.errno not in _DISK_FULL:
                raise
            self._note_failure(error)  # Recording starts once there is room.
        self._writer = threading.Thread(target=self._run, name="hotset-trace", daemon=True)
        self._writer.start()

    @property
    def dropped(self) -> int:
        return self._overflowed + self._unwritten

    def record(self, key: str, size: int, cost: float) -> None:
        """Note one access to a model of `size` bytes that takes `cost` seconds to load."""
        if len(self._waiting) < _MAX_WAITING:
            self._waiting.append((time.time(), key, size, cost))
        else:
            self._overflowed += 1

    def close(self) -> None:
        self._closing.set()
        self._writer.join()
        if self.dropped:
            _log.warning("%s lacks %d requests that could not be written", self._path, self.dropped)

    def _prepare(self) -> None:
        """Fail at start-up if the file is not ours to write, and drop a line that a crash cut."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a+b") as file:
            file.seek(0)
            if not HEADER.startswith(file.read(len(HEADER))):
                raise InvalidArgumentError(
                    f"{quoted(str(self._path))} exists and is not a trace that this version "
                    "records; name another file"
                )
            start = file.seek(max(0, file.seek(0, os.SEEK_END) - _LONGEST_LINE))
            whole = start + file.read().rfind(b"\n") + 1
            file.truncate(whole)
        self._append(deque())

    def _run(self) -> None:
        while not self._closing.wait(_FLUSH_SECONDS):
            self._drain()
        self._drain()

    def _drain(self) -> None:
        while count := min(len(self._waiting), _LINES_PER_WRITE):
            lines = deque(trace_line(*self._waiting.popleft()) for _ in range(count))
            try:
                while lines:
                    self._append(lines)
                self._failing = False
            except OSError as error:
                self._unwritten += len(lines)
                self._note_failure(error)

    def _note_failure(self, error: OSError) -> None:
        if not self._failing:
            _log.warning("cannot record to %s: %s", self._path, error.strerror)
        self._failing = True

    def _append(self, lines: deque[bytes]) -> None:
        """Move the lines that fit into the file, whole or not at all; rotate if any remain."""
        # Opened anew each time, so that recording goes on if someone moves the file away.
        with self._path.open("ab", buffering=0) as file:
            size = file.tell()
            data, taken = bytearray(b"" if size else HEADER), 0
            for line in lines:
                end = size + len(data)
                if end + len(line) > self._max_bytes and end > len(HEADER):
                    break
                data += line
                taken += 1
            try:
                while data:
                    del data[: file.write(data)]
            except OSError:
                file.truncate(size)
                raise
        for _ in range(taken):
            lines.popleft()
        if lines:
            self._rotate()

    def _rotate(self) -> None:
        parts = [self._path, *(Path(f"{self._path}.{age + 1}") for age in range(self._keep))]
        parts[-1].unlink(missing_ok=True)
        for age in reversed(range(self._keep)):
            with suppress(FileNotFoundError):
                parts[age].replace(parts[age + 1])
