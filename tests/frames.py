"""A gRPC caller that writes HTTP/2 itself, to send what no gRPC library would."""

import socket
from collections import defaultdict
from dataclasses import dataclass, field
from urllib.parse import unquote

import grpc
import ngh2

from hotset_protos.v1 import hotset_pb2 as pb

_NAMES = {code.value[0]: code.name for code in grpc.StatusCode}


def row(segment="vw/golf", **features):
    values = {
        name: pb.Value(text=value) if isinstance(value, str) else pb.Value(number=value)
        for name, value in features.items()
    }
    return pb.PredictRequest(segment=segment, features=values)


def framed(message, flag=0):
    data = message if isinstance(message, bytes) else message.SerializeToString()
    return bytes([flag]) + len(data).to_bytes(4) + data


@dataclass
class Reply:
    headers: dict = field(default_factory=dict)
    data: bytearray = field(default_factory=bytearray)
    closed: bool = False
    reset_code: int = 0

    @property
    def status(self):
        return _NAMES.get(int(self.headers.get("grpc-status", -1)))

    @property
    def details(self):
        return unquote(self.headers.get("grpc-message", ""))

    @property
    def messages(self):
        found, data = [], bytes(self.data)
        while data:
            end = 5 + int.from_bytes(data[1:5])
            found, data = [*found, data[5:end]], data[end:]
        return found

    @property
    def predictions(self):
        return [pb.PredictResponse.FromString(message).prediction for message in self.messages]


class RawCaller:
    """One connection. Use it in a `with`. Streams in `deaf` are never given more window."""

    def __init__(self, address):
        host, port = address.split(":")
        self.socket = socket.create_connection((host, int(port)), timeout=120)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.h2 = ngh2.Connection(ngh2.Role.CLIENT, ngh2.Configuration(auto_window_update=False))
        self.h2.initiate_connection()
        self.h2.set_local_window_size(2**30)
        self.replies, self.deaf, self.pongs = defaultdict(Reply), set(), 0
        self.ping()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def start(self, method, *pieces, end=True, headers=None):
        """Each piece is written by itself. Returns the stream's number."""
        path = method if "/" in method else f"/hotset.v1.Prediction/{method}"
        fields = {":method": "POST", ":scheme": "http", ":path": path, ":authority": "test"}
        fields |= {"content-type": "application/grpc", "te": "trailers", **(headers or {})}
        stream = self.h2.send_request([(n.encode(), v.encode()) for n, v in fields.items()])
        for piece in pieces:
            self.write()
            self.h2.send_data(stream, piece)
        if end:
            self.h2.end_stream(stream)
        self.write()
        return stream

    def call(self, method, *pieces, **options):
        return self.finish(self.start(method, *pieces, **options))

    def finish(self, stream):
        self.run_until(lambda: self.replies[stream].closed)
        return self.replies[stream]

    def ping(self):
        pongs = self.pongs
        self.h2.ping()
        self.run_until(lambda: self.pongs > pongs)

    def write(self):
        self.socket.sendall(self.h2.data_to_send())

    def run_until(self, done):
        while True:
            self.write()
            for event in self.h2.events():
                self._record(event)
            self.write()
            if done():
                return
            data = self.socket.recv(2**16)
            assert data, "the server closed the connection"
            self.h2.receive_data(data)

    def _record(self, event):
        match event:
            case ngh2.ResponseReceived() | ngh2.TrailersReceived():
                self.replies[event.stream_id].headers |= {
                    name.decode(): value.decode() for name, value in event.headers
                }
            case ngh2.DataReceived():
                self.replies[event.stream_id].data += event.data
                if event.stream_id not in self.deaf:
                    self.h2.acknowledge_received_data(len(event.data), event.stream_id)
            case ngh2.StreamClosed():
                reply = self.replies[event.stream_id]
                reply.closed, reply.reset_code = True, event.error_code
            case ngh2.PingAcknowledged():
                self.pongs += 1
