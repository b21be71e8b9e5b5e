"""Servers and networks that misbehave as a test tells them to."""

import select
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import grpc

from hotset_protos.v1 import hotset_pb2 as pb


@contextmanager
def serving(**methods):
    """Yields the address of a server with these functions as its `hotset.v1.Prediction` calls."""
    handlers = {
        name: grpc.unary_unary_rpc_method_handler(
            method,
            getattr(pb, f"{name}Request").FromString,
            lambda reply: reply.SerializeToString(),
        )
        for name, method in methods.items()
    }
    with ThreadPoolExecutor(2) as pool:
        service = grpc.method_handlers_generic_handler("hotset.v1.Prediction", handlers)
        server = grpc.server(pool, [service], options=[("grpc.http2.max_ping_strikes", 0)])
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        try:
            yield f"127.0.0.1:{port}"
        finally:
            server.stop(0).wait()


@contextmanager
def failing(*failures):
    """A server that fails in these ways and then answers; None is no answer at all."""
    calls, over = [], threading.Event()

    def predict(_, context):
        calls.append(1)
        if len(calls) > len(failures):
            return pb.PredictResponse(prediction=1)
        if failures[len(calls) - 1] is None:
            over.wait(30)
            return pb.PredictResponse()
        status, message = failures[len(calls) - 1]
        return context.abort(grpc.StatusCode[status], message)

    with serving(Predict=predict) as address:
        try:
            yield address, calls
        finally:
            over.set()


class Firewall:
    """A TCP proxy that can drop its connections without telling either end."""

    def __init__(self, upstream):
        host, port = upstream.split(":")
        self._upstream = host, int(port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._peers, self._open = {}, [self._listener]
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._forward)

    def go_silent(self):
        self._peers = {}

    def _forward(self):
        while not self._stop.is_set():
            for end in select.select([self._listener, *self._peers.copy()], [], [], 0.05)[0]:
                if end is self._listener:
                    near, far = end.accept()[0], socket.create_connection(self._upstream)
                    self._open += near, far
                    self._peers |= {near: far, far: near}
                    continue
                with suppress(OSError, KeyError):
                    if data := end.recv(2**16):
                        self._peers[end].sendall(data)
                    else:
                        self._peers.pop(end).shutdown(socket.SHUT_WR)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        for end in self._open:
            end.close()
