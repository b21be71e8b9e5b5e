"""Child processes that never outlive this one."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from hotset_core.errors import UnavailableError

_START_SECONDS = 120
_SERVING = re.compile(r"serving .* on (\S+:\d+) ")

# The kernel closes our end of its input however we die. `kill 0` is for the shell's own group.
_CLEANER = 'trap "" HUP INT TERM; read -r _; rm -rf -- "$1"; kill -s KILL 0'
# A socket's path may have about a hundred bytes.
_LONGEST_TEMP_ROOT = 64


class ProcessGroup(NamedTuple):
    """Where child processes run, and where they keep their files."""

    id: int | None
    """The `process_group` for children. Windows has none."""
    folder: Path
    """Private scratch space, whose path is short enough for socket files."""


@contextmanager
def process_group() -> Iterator[ProcessGroup]:
    """A process group and a folder that go when this process does, even by `kill -9`.

    The group also keeps a terminal's Ctrl-C from the children, so that we can stop them in order.
    """
    if sys.platform == "win32":
        with tempfile.TemporaryDirectory(prefix="hotset-") as folder:
            yield ProcessGroup(None, Path(folder))
        return
    root = tempfile.gettempdir()
    short = len(os.fsencode(root)) <= _LONGEST_TEMP_ROOT
    with tempfile.TemporaryDirectory(prefix="hotset-", dir=root if short else "/tmp") as folder:
        command = ["/bin/sh", "-c", _CLEANER, "hotset-cleaner", folder]
        with subprocess.Popen(command, stdin=subprocess.PIPE, process_group=0) as cleaner:
            yield ProcessGroup(cleaner.pid, Path(folder))


@contextmanager
def started_server(store: str | Path, settings: Mapping[str, object]) -> Iterator[str]:
    """A server on a free loopback port, with these settings and none of the user's."""
    variables = {
        name: value for name, value in os.environ.items() if not name.startswith("HOTSET_")
    }
    variables |= {f"HOTSET_{name.upper()}": str(value) for name, value in settings.items()}
    command = [sys.executable, "-m", "hotset", "serve", "--store", str(store)]
    command += ["--listen", "127.0.0.1:0", "--config", os.devnull]
    with process_group() as children:
        log = children.folder / "log"
        with log.open("w") as file:
            server = subprocess.Popen(
                command, env=variables, stdout=file, stderr=file, process_group=children.id
            )
        try:
            deadline = time.monotonic() + _START_SECONDS
            while not (serving := _SERVING.search(log.read_text())):
                if server.poll() is not None or time.monotonic() > deadline:
                    raise UnavailableError(f"the server did not start: {log.read_text().strip()}")
                time.sleep(0.02)
            yield serving[1]
        finally:
            server.terminate()
            server.wait()
