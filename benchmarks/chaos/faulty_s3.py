"""moto's S3 on loopback, which resets or stalls the next requests when told to."""

import os
import socket
import struct
import threading
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from moto.server import create_backend_app
from werkzeug.serving import WSGIRequestHandler, make_server
from werkzeug.test import Client, run_wsgi_app
from werkzeug.wrappers import Response

BUCKET = "chaos"
FAULTS = ("S3 resets a read", "S3 resets a write", "S3 writes, then resets", "S3 stalls")

_STALL_SECONDS = 3


class FaultyS3:
    """A WSGI application. Each fault in `pending` strikes the next request that it applies to."""

    def __init__(self) -> None:
        self.pending: deque[str] = deque()
        self.struck: Counter[str] = Counter()
        self._moto = create_backend_app("s3")
        self._lock = threading.Lock()  # moto does not check and write in one step, as S3 does.
        Client(self._moto).put(f"/{BUCKET}", buffered=True)

    def __call__(self, environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
        fault = self._take_fault(writes=environ["REQUEST_METHOD"] == "PUT")
        if fault == "S3 stalls":
            time.sleep(_STALL_SECONDS)
        elif fault and fault != "S3 writes, then resets":
            _reset(environ["werkzeug.socket"])
        with self._lock:
            response = Response(*run_wsgi_app(self._moto, environ, buffered=True))
        if fault == "S3 writes, then resets":
            _reset(environ["werkzeug.socket"])
        return response(environ, start_response)

    def _take_fault(self, *, writes: bool) -> str | None:
        with self._lock:
            for fault in list(self.pending):
                if fault == "S3 stalls" or ("write" in fault) == writes:
                    self.pending.remove(fault)
                    self.struck[fault] += 1
                    return fault
        return None


class _Quiet(WSGIRequestHandler):
    def log(self, *_: object) -> None:
        pass


def _reset(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        connection.shutdown(socket.SHUT_RDWR)
    raise ConnectionResetError


@contextmanager
def running_s3() -> Iterator[FaultyS3]:
    """Points this process, and those that it starts, at the mock."""
    s3 = FaultyS3()
    server = make_server("127.0.0.1", 0, s3, threaded=True, request_handler=_Quiet)
    server.log = lambda *_: None
    threading.Thread(target=server.serve_forever, daemon=True).start()
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ |= {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    try:
        yield s3
    finally:
        server.shutdown()
