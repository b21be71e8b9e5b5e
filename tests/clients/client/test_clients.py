"""Each test runs on both clients, which keeps them mirrors of each other."""

import asyncio
import inspect
import socket
import subprocess
import sys
import threading
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from decimal import Decimal

import grpc
import numpy as np
import pytest

import hotset
from hotset import AsyncClient, Client, Prediction
from hotset_protos.v1 import hotset_pb2 as pb
from tests.models import store_of
from tests.servers import Server


class Awaited:
    """An AsyncClient behind Client's blocking face."""

    def __init__(self, *args, **settings):
        self._runner, self._client = asyncio.Runner(), AsyncClient(*args, **settings)

    def __getattr__(self, name):
        async def call(*args, **options):
            result = getattr(self._client, name)(*args, **options)
            return [r async for r in result] if isinstance(result, AsyncIterator) else await result

        return lambda *args, **options: self._runner.run(call(*args, **options))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
        self._runner.close()


@pytest.fixture(params=[Client, Awaited], ids=["blocking", "async"])
def connect(request):
    return request.param


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    store = tmp_path_factory.mktemp("store")
    store_of(store, {"vw/golf": 100, "vw": 10})
    with Server(store) as server:
        yield server


@pytest.fixture
def client(connect, server):
    with connect(server.address) as client:
        yield client


@contextmanager
def scripted(*failures):
    """A server that fails in these ways and then answers; None is no answer at all."""
    calls, over = [], threading.Event()

    def predict(_, context):
        calls.append(1)
        if len(calls) > len(failures):
            return pb.PredictResponse(prediction=1).SerializeToString()
        if failures[len(calls) - 1] is None:
            over.wait(30)
            return b""
        status, message = failures[len(calls) - 1]
        return context.abort(grpc.StatusCode[status], message)

    handlers = {"Predict": grpc.unary_unary_rpc_method_handler(predict)}
    with ThreadPoolExecutor(2) as pool:
        server = grpc.server(
            pool, [grpc.method_handlers_generic_handler("hotset.v1.Prediction", handlers)]
        )
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        try:
            yield f"127.0.0.1:{port}", calls
        finally:
            over.set()
            server.stop(0).wait()


def test_the_clients_have_the_same_methods_and_arguments():
    def surface(kind):
        names = [name for name in vars(kind) if name == "__init__" or not name.startswith("_")]
        parameters = {name: inspect.signature(getattr(kind, name)).parameters for name in names}
        return {
            name: [(p.name, p.kind, p.default) for p in ps.values()]
            for name, ps in parameters.items()
        }

    assert surface(Client) == surface(AsyncClient)


def test_the_public_names_all_resolve_and_a_client_loads_nothing_heavy():
    assert all(getattr(hotset, name) for name in hotset.__all__)
    program = "import sys; from hotset import Client, AsyncClient; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"hotset_server", "sklearn", "lightgbm", "polars", "pandas"} & set(loaded)


def test_a_prediction_says_who_answered(client):
    assert client.predict("vw/golf", {"x": 1}) == Prediction(101, 100, 102, "vw/golf", 1, False)
    assert client.predict("vw/up", {"x": None}) == Prediction(10, 9, 11, "vw", 1, True)
    with pytest.raises(hotset.NotFoundError, match="fallback is off"):
        client.predict("vw/up", {"x": 1}, fallback=False)


@pytest.mark.parametrize("one", [1, 1.0, "1", True, np.float32(1), np.int64(1), Decimal(1)])
def test_any_kind_of_number_will_do(client, one):
    assert client.predict("vw", {"x": one}).value == 11


def test_in_a_batch_or_stream_only_the_bad_rows_fail(client):
    rows = [
        ("vw", {"x": 1}),
        ("vw", {}),
        ("vw", {"x": None}),
        ("vw", {"x": "?"}),
        ("kia", {"x": 1}),
    ]
    for results in (client.predict_batch(rows), client.predict_stream(rows)):
        assert [getattr(result, "value", type(result)) for result in results] == [
            11,
            hotset.InvalidArgumentError,
            10,
            hotset.InvalidArgumentError,
            hotset.NotFoundError,
        ]
    assert client.predict_batch([]) == []


def test_a_value_that_cannot_be_sent_is_named(client):
    rows = [("vw", {"x": [1]}), ("vw", {"x": 1})]
    unsendable, priced = client.predict_batch(rows)
    assert (str(unsendable), priced.value) == ("x is a list; give a number, text or None", 11)
    with pytest.raises(hotset.InvalidArgumentError, match="x is a list"):
        list(client.predict_stream(rows))


def test_a_batch_past_every_limit_is_split_and_keeps_its_order(client):
    segments = ["vw", "vw/golf", "VW/Golf"]
    rows = [(segments[n % 3], {"x": n, "note": f"{n:0100}"}) for n in range(70_000)]
    rows[5] = ("vw", {"x": 1, "note": "n" * 5_000_000})
    results = client.predict_batch(rows)
    assert isinstance(results.pop(5), hotset.ResourceExhaustedError)
    assert [r.value for r in results] == [
        n + (100 if n % 3 else 10) for n in range(70_000) if n != 5
    ]


def test_models_can_be_warmed_pinned_and_evicted(client):
    def residents():
        return {resident["segment"]: resident["pinned"] for resident in client.list_models()}

    client.evict("vw", "vw/golf")
    assert residents() == {}
    client.warm("VW")
    client.pin("vw/golf")
    assert residents() == {"vw": False, "vw/golf": True}
    client.unpin("vw/golf")
    client.configure(cache_budget="1MiB")
    assert residents() == {"vw": False, "vw/golf": False}
    assert client.stats()["cache_budget_bytes"] == 2**20


def test_only_unavailability_and_overload_are_retried(connect):
    passing = [("UNAVAILABLE", "draining"), ("RESOURCE_EXHAUSTED", "overloaded: busy")]
    with scripted(*passing) as (address, calls), connect(address) as client:
        assert (client.predict("a", {}).value, len(calls)) == (1, 3)
    with scripted(*passing) as (address, calls), connect(address, retries=1) as client:
        with pytest.raises(hotset.OverloadedError):
            client.predict("a", {})
        assert len(calls) == 2
    with (
        scripted(("RESOURCE_EXHAUSTED", "too large")) as (address, calls),
        connect(address) as client,
    ):
        with pytest.raises(hotset.ResourceExhaustedError, match="too large"):
            client.predict("a", {})
        assert len(calls) == 1


def test_a_deadline_is_a_typed_error(connect):
    with (
        scripted(None) as (address, _),
        connect(address) as client,
        pytest.raises(hotset.DeadlineExceededError),
    ):
        client.predict("a", {}, timeout=0.2)


def test_an_absent_server_is_named(connect):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unheard.getsockname()[1]}"
        with (
            connect(address, retries=1) as client,
            pytest.raises(hotset.UnavailableError, match=address),
        ):
            client.stats()
