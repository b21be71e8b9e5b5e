"""A process that is started again whenever it dies or hangs."""

import logging
import signal
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

_log = logging.getLogger(__name__)

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.25, 30.0
_STEADY_SECONDS = 30.0
# How long a process may be seen not to answer, and how long it may take to start.
_SILENT_SECONDS, _START_SECONDS = 3.0, 120.0


@dataclass(slots=True)
class Child:
    """One supervised process, restarted after a growing pause."""

    name: str
    command: Sequence[str]
    group: int | None
    sockets: Sequence[Path]
    """The socket files that it makes once it is up."""
    error_file: Path | None = None
    """Where it leaves the reason why it could not go on."""
    _process: subprocess.Popen[bytes] | None = None
    _started: float = 0.0
    _pause: float = 0.0
    _restart_at: float | None = None
    _owed_reload: bool = False
    _silent_since: float | None = None
    _killed_for: str = ""

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    @property
    def listening(self) -> bool:
        return all(path.exists() for path in self.sockets)

    @property
    def cause_of_death(self) -> str:
        if self._killed_for:
            return self._killed_for
        if self.error_file and self.error_file.exists():
            return self.error_file.read_text("utf-8")
        code = self._process.returncode if self._process else 0
        return f"it was killed by signal {-code}" if code < 0 else f"it exited with code {code}"

    def start(self) -> None:
        for leftover in filter(None, (*self.sockets, self.error_file)):
            leftover.unlink(missing_ok=True)
        self._started, self._restart_at = time.monotonic(), None
        self._silent_since, self._killed_for = None, ""
        self._process = subprocess.Popen(
            self.command, stdin=subprocess.DEVNULL, process_group=self.group
        )
        _log.info("started %s (pid %d)", self.name, self._process.pid)

    def tend(self) -> None:
        """Call this often. It never waits."""
        now = time.monotonic()
        if self.running:
            if self._owed_reload and self.listening:
                self._owed_reload = False
                self.signal(signal.SIGHUP)
        elif self._restart_at is None:
            self._schedule_restart(self.cause_of_death)
        elif now >= self._restart_at:
            try:
                self.start()
            except OSError as error:
                self._schedule_restart(str(error))

    def kill_if_hung(self, *, silent: bool) -> None:
        """Call this regularly, with whether its health checks are timing out."""
        now = time.monotonic()
        if not self.running:
            return
        if not self.listening:
            if now - self._started > _START_SECONDS:
                self._kill_for(f"it did not listen within {_START_SECONDS:g} s")
        elif not silent:
            self._silent_since = None
        elif self._silent_since is None:
            self._silent_since = now
        elif now - self._silent_since > _SILENT_SECONDS:
            self._kill_for("it hung, and answered no health check")

    def reload(self) -> None:
        """SIGHUP would kill one that is still starting, so it is sent when that is over."""
        self._owed_reload = True

    def signal(self, number: int) -> None:
        if self._process:
            self._process.send_signal(number)

    def kill(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()

    def _kill_for(self, cause: str) -> None:
        self._killed_for = f"{cause}, so it was killed"
        self.signal(signal.SIGKILL)

    def _schedule_restart(self, cause: str) -> None:
        now = time.monotonic()
        doubled = 0.0 if now - self._started > _STEADY_SECONDS else 2 * self._pause
        self._pause = min(max(doubled, _FIRST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)
        self._restart_at = now + self._pause
        _log.error("%s is down: %s; starting it again in %g s", self.name, cause, self._pause)
