"""Starting a server of our own as a child process."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from hotset_store.errors import UnavailableError

_START_SECONDS = 120
_SERVING = re.compile(r"serving .* on (\S+:\d+) ")


@contextmanager
def started_server(store: str | Path, settings: Mapping[str, object]) -> Iterator[str]:
    """A server on a free loopback port, with these settings and none of the user's."""
    variables = {
        name: value for name, value in os.environ.items() if not name.startswith("HOTSET_")
    }
    variables |= {f"HOTSET_{name.upper()}": str(value) for name, value in settings.items()}
    command = [sys.executable, "-m", "hotset", "serve", "--store", str(store)]
    command += ["--listen", "127.0.0.1:0", "--config", os.devnull]
    with tempfile.TemporaryDirectory() as scratch:
        log = Path(scratch, "log")
        with log.open("w") as file:
            server = subprocess.Popen(command, env=variables, stdout=file, stderr=file)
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
