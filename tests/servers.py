"""A real `hotset serve` process on a free loopback port."""

import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from hotset import Client


def eventually(check, seconds=30):
    """Wait for `check` to return something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, f"still not so after {seconds} s"
        time.sleep(0.05)
    return result


class Server:
    """Use it in a `with`. Keywords are settings, given as HOTSET_* variables."""

    COMMAND = "serve"

    def __init__(self, store, *flags, listen="127.0.0.1:0", env=None, before=(), **settings):
        self._scratch = tempfile.TemporaryDirectory()
        self._log = Path(self._scratch.name, "log")
        variables = {f"HOTSET_{name.upper()}": str(value) for name, value in settings.items()}
        command = [*before, sys.executable, "-m", "hotset", self.COMMAND, "--store", store]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [*map(str, [*command, "--listen", listen, *flags])],
                stdout=log,
                stderr=log,
                env=os.environ | {"XDG_STATE_HOME": self._scratch.name} | variables | (env or {}),
            )
        self._client = None
        try:
            self.address = self.wait_for(r"serving .* on (\S+:\d+) ", 120)[1]
        except BaseException:
            self.__exit__()
            raise

    @property
    def client(self):
        self._client = self._client or Client(self.address, timeout=120)
        return self._client

    @property
    def log(self):
        return self._log.read_text()

    def wait_for(self, pattern, seconds=30):
        def found():
            running = self.process.poll() is None
            match = re.search(pattern, self.log)
            assert match or running, self.log
            return match

        return eventually(found, seconds)

    def memory(self, field="VmHWM"):
        """In bytes, by the kernel's own count."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.search(rf"{field}:\s*(\d+) kB", status)[1]) * 1024

    def has_loaded(self, library):
        return f"/{library}/" in Path(f"/proc/{self.process.pid}/maps").read_text()

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(60)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self._client:
            self._client.close()
        self.process.kill()
        self.process.wait()
        log = self.log
        self._scratch.cleanup()
        assert "Traceback" not in log, log
