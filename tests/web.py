"""A real server with its HTTP side on, and plain ways to call either side."""

import http.client
import json
import math
import socket
from contextlib import closing
from typing import NamedTuple

import grpc
import numpy as np
import pytest

from hotset_store.model.inputs import Input, code_labels
from hotset_store.packed.blueprint import Blueprint, Line, Table
from hotset_store.packed.writer import pack
from tests.servers import Server


def car_model(order=("year", "mileage", "fuel")):
    """`year - mileage / 1000`, plus 0.5 for diesel and 0.25 for no fuel. It has no interval."""
    year, mileage, fuel = map(order.index, ("year", "mileage", "fuel"))
    terms = [
        Line(year, 1.0, 0.0, -math.inf, math.inf, 0.0),
        Line(mileage, -0.001, 0.0, -math.inf, math.inf, 0.0),
        Table(fuel, np.array([0.25, 0.0, 0.0, 0.5])),
    ]
    fuels = code_labels(["petrol", "diesel"])
    inputs = [Input(name, fuels if name == "fuel" else None) for name in order]
    return pack(inputs, Blueprint(0.0, terms), "a test")


def sum_model(width, optional=()):
    """Each feature times its place, counted from 1."""
    terms = [Line(i, i + 1.0, 0.0, -math.inf, math.inf, 0.0) for i in range(width)]
    inputs = [Input(f"f{i}", optional=i in optional) for i in range(width)]
    return pack(inputs, Blueprint(0.0, terms), "a test")


class Reply(NamedTuple):
    code: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


class WebServer(Server):
    def __init__(self, store, *flags, **settings):
        super().__init__(store, "--http", "127.0.0.1:0", *flags, **settings)
        self.url, self.http = self.wait_for(r"are at (https?://(\S+)/)").groups()

    def call(self, line, body=None, *, token=None, tls=None, headers=None):
        """`line` is a verb and a path. A dictionary is sent as JSON."""
        headers = dict(headers or {})
        if token:
            headers["Authorization"] = f"Bearer {token}"
        if tls:
            connection = http.client.HTTPSConnection(self.http, timeout=120, context=tls)
        else:
            connection = http.client.HTTPConnection(self.http, timeout=120)
        with closing(connection):
            data = json.dumps(body) if isinstance(body, dict) else body
            connection.request(*line.split(), data, headers)
            with connection.getresponse() as response:
                return Reply(response.status, response.headers, response.read())

    def connect(self):
        host, port = self.http.split(":")
        return socket.create_connection((host, int(port)), timeout=120)


def status_of(call, *args, **options):
    """The name of the status that a gRPC call fails with, and its message."""
    with pytest.raises(grpc.RpcError) as raised:
        call(*args, **options)
    return raised.value.code().name, raised.value.details()
