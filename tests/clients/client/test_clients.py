"""Each test runs on both clients, which keeps them mirrors of each other."""

import inspect
import subprocess
import sys
from decimal import Decimal

import numpy as np
import polars as pl
import pytest

import hotset
from hotset import AsyncClient, Client, Prediction
from hotset_store.model.inputs import Input
from hotset_store.packed.blueprint import Blueprint
from hotset_store.packed.writer import pack
from tests.models import store_of
from tests.servers import Server
from tests.store.versioned.inspection import stage


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    store = tmp_path_factory.mktemp("store")
    opened = store_of(store, {"vw/golf": 100, "vw": 10})
    opened.publish(
        "fiat", pack([Input("x"), Input("tax_band", optional=True)], Blueprint(), "a test")
    )
    stage(opened, {"vw": 20})
    with Server(store) as server:
        yield server


@pytest.fixture
def client(connect, server):
    with connect(server.address) as client:
        yield client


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

    client.evict("vw", "vw/golf", "fiat")
    assert residents() == {}
    client.warm("VW")
    client.pin("vw/golf")
    assert residents() == {"vw": False, "vw/golf": True}
    client.unpin("vw/golf")
    client.configure(cache_budget="1MiB")
    assert residents() == {"vw": False, "vw/golf": False}
    assert client.stats()["cache_budget_bytes"] == 2**20


@pytest.mark.parametrize("method", ["predict", "predict_batch", "predict_stream"])
def test_each_method_takes_a_release_and_explains(client, method):
    def ask(**options):
        if method == "predict":
            return client.predict("vw", {"x": 5}, **options)
        return next(iter(getattr(client, method)([("vw", {"x": 5})], **options)))

    live, staged = ask(), ask(release=3, explain=True)
    assert (live.value, live.release, live.base, live.contributions) == (15, 2, None, {})
    assert (staged.value, staged.release, staged.base, staged.contributions) == (
        25,
        3,
        20,
        {"x": 5},
    )
    with pytest.raises(hotset.InvalidArgumentError, match="not a release's number"):
        ask(release=-1)


def test_a_frame_takes_a_release_and_an_unknown_one_is_refused(client):
    frame = pl.DataFrame({"x": [5]})
    assert client.predict_frame(frame, segment="vw", release=3)["prediction"].to_list() == [25]
    for ask in (
        lambda: client.predict("vw", {"x": 5}, release=9),
        lambda: client.predict_batch([("vw", {"x": 5})], release=9),
        lambda: client.predict_frame(frame, segment="vw", release=9),
    ):
        with pytest.raises(hotset.NotFoundError, match="release 9"):
            ask()


@pytest.mark.parametrize("method", ["predict", "predict_batch", "predict_stream"])
def test_a_feature_left_out_and_a_row_of_nulls_are_each_logged_once(client, caplog, method):
    def missing(features):
        if method == "predict":
            return [client.predict("fiat", features).missing for _ in range(2)]
        return [price.missing for price in getattr(client, method)([("fiat", features)] * 2)]

    assert missing({"x": 1, "Tax Band": None}) == [("tax_band",)] * 2
    assert not caplog.messages
    assert missing({"x": 1}) == [("tax_band",)] * 2
    assert missing({"x": None, "tax_band": None}) == [("x", "tax_band")] * 2
    left_out, all_null = caplog.messages
    assert '"tax_band", which was not sent' in left_out
    assert "every feature is null" in all_null
