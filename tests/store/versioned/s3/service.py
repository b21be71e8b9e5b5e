"""S3 on loopback: moto, behind a hook that injects faults."""

import secrets
import socket
import struct
import threading
from contextlib import contextmanager

from moto.server import create_backend_app
from werkzeug.serving import WSGIRequestHandler, make_server
from werkzeug.test import Client, run_wsgi_app
from werkzeug.wrappers import Response


def refusal(status, code):
    return Response(f"<Error><Code>{code}</Code></Error>", status)


def down(environ):
    return refusal(503, "ServiceUnavailable")


def reset(environ):
    """Drop the request's connection, with no reply."""
    connection = environ["werkzeug.socket"]
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    connection.shutdown(socket.SHUT_RDWR)
    return Response()


class S3:
    """`fault(environ)` may answer a request in moto's place."""

    def __init__(self):
        self.moto = create_backend_app("s3")
        self.fault = None
        self.requests = []
        self._lock = threading.Lock()  # moto does not check and write in one step, as S3 does.

    def __call__(self, environ, start_response):
        self.requests.append(f"{environ['REQUEST_METHOD']} {environ['REQUEST_URI']}")
        answer = self.fault(environ) if self.fault else None
        return (answer or self.answer(environ))(environ, start_response)

    def answer(self, environ):
        with self._lock:
            return Response(*run_wsgi_app(self.moto, environ, buffered=True))

    def downloads(self):
        return sum(line.startswith("GET") and line.endswith(".model") for line in self.requests)

    def new_bucket(self):
        bucket = f"b{secrets.token_hex(4)}"
        assert Client(self.moto).put(f"/{bucket}", buffered=True).status_code == 200
        return bucket


class _Quiet(WSGIRequestHandler):
    def log(self, *_):
        pass


@contextmanager
def listening(s3, ssl_context=None):
    """Yields the variables that point a client at it."""
    server = make_server(
        "127.0.0.1", 0, s3, threaded=True, request_handler=_Quiet, ssl_context=ssl_context
    )
    threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
    endpoint = f"http{'s' if ssl_context else ''}://127.0.0.1:{server.port}"
    try:
        yield {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_METADATA_ENDPOINT": endpoint,
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
    finally:
        server.shutdown()
