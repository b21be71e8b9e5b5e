import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from hotset import DataLossError, NotFoundError, UnavailableError
from hotset_core.batch import Batch, Texts
from hotset_store.versioned.pruning import prune
from tests.models import file_of, flip_a_byte, model, store_of
from tests.servers import Server, eventually

X = {"x": 0.0}


def test_a_server_follows_its_store_and_fails_no_request(tmp_path):
    store = store_of(tmp_path, {"vw/golf": 1, "vw": 100})
    with Server(tmp_path) as server, ThreadPoolExecutor(2) as pool:
        done = threading.Event()

        def price(segment):
            return server.client.predict(segment, X).value

        def call_on():
            seen = set()
            while not done.wait(0.002):
                seen |= {price("vw/golf"), price("vw/up")}
            return seen

        callers = [pool.submit(call_on) for _ in range(2)]
        try:
            assert (price("vw/golf"), price("vw/up")) == (1, 100)
            store.publish_many([("vw/golf", model(2)), ("vw/up", model(50))])
            eventually(lambda: (price("vw/golf"), price("vw/up")) == (2, 50))
            store.rollback("vw/golf")
            store.remove("vw/up")
            prune(store, keep=1)
            eventually(lambda: (price("vw/golf"), price("vw/up")) == (1, 100))
        finally:
            done.set()
        assert all(caller.result() <= {1, 2, 50, 100} for caller in callers)


def test_the_version_in_ram_outlives_a_damaged_successor(tmp_path, with_engine):
    store = store_of(tmp_path, {"a": 1})

    async def body(engine):
        await engine.predict("a", X)
        store.publish("a", model(2))
        flip_a_byte(file_of(tmp_path, "a"))
        await engine.updater.poll()
        assert (await engine.predict("a", X)).model_version.version == 1
        assert "version 2" in engine.residents.loader.errors[0].message

        engine.residents.discard("a")
        with pytest.raises(DataLossError):
            await engine.predict("a", X)
        store.publish("a", model(3))
        await engine.updater.poll()
        assert (await engine.predict("a", X)).value == 3

    with_engine(body)


def test_a_version_pruned_before_the_server_hears_of_it_fails_nobody(tmp_path, with_engine):
    store = store_of(tmp_path, {"a/b": 1, "a/c": 2, "a": 3})

    async def body(engine):
        await engine.describe(["a/b", "a/c"])
        store.publish("a/b", model(10))
        store.remove("a/c")
        store.publish("z", model(0))
        prune(store, keep=1)
        assert (await engine.predict("a/b", X)).value == 10
        prices = await engine.predict_batch(Batch(Texts.of(["a/c"]), {"x": Texts.of(["0"])}))
        assert prices.value.tolist() == [3]

    with_engine(body)


def test_a_vanished_store_is_unavailable_and_never_a_fallback(tmp_path, with_engine):
    store_of(tmp_path / "store", {"vw/golf": 1, "vw": 2})

    async def body(engine):
        await engine.predict("vw", X)
        shutil.move(tmp_path / "store", tmp_path / "away")
        await engine.updater.poll()
        assert (await engine.predict("vw", X)).value == 2
        with pytest.raises(UnavailableError):
            await engine.predict("vw/golf", X)

        store_of(tmp_path / "store", {"vw": 20})
        await engine.updater.poll()
        assert (await engine.predict("vw/golf", X)).value == 20

    with_engine(body, store=str(tmp_path / "store"))


def test_an_empty_directory_becomes_a_store(tmp_path, with_engine):
    async def body(engine):
        with pytest.raises(NotFoundError):
            await engine.predict("a", X)
        store_of(tmp_path, {"a": 1})
        await engine.updater.poll()
        assert (await engine.predict("a", X)).value == 1

    with_engine(body)
