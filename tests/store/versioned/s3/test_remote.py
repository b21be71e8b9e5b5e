"""A server on a store in S3: its copies on disk, and outages."""

import os
import shutil
import threading
import time
from contextlib import suppress

import pytest
from werkzeug.wrappers import Request, Response

from hotset_core.errors import DataLossError, UnavailableError
from hotset_core.sizes import KIB, MIB
from hotset_store.opening import open_source
from hotset_store.versioned.pruning import prune
from tests.models import flip_a_byte, model, store_of
from tests.servers import Server, eventually
from tests.store.versioned.inspection import files, price, stage
from tests.store.versioned.s3.service import down

X = {"x": 0.0}


def serving(url, *args):
    source = open_source(url, *args)
    source.changes()
    return source


def test_a_model_is_downloaded_once_unless_its_copy_is_damaged(url, s3, tmp_path):
    store_of(url, {"a": 1}, size=100 * KIB)
    assert (price(serving(url), "a"), price(serving(url), "a"), s3.downloads()) == (1, 1, 1)
    for file in files(tmp_path / "cache"):
        flip_a_byte(file)
    assert (price(serving(url), "a"), price(serving(url), "a"), s3.downloads()) == (1, 1, 2)


def test_damage_in_the_bucket_is_data_loss_and_is_not_kept(url):
    store = store_of(url, {"a": 1, "b": 2})
    source, name = serving(url), store.current("a").file
    whole = store.blobs.get(name)
    store.blobs.put(name, whole.data.replace(b"a test", b"a pest"), replacing=whole)
    store.blobs.delete(store.current("b").file)
    for key in "ab":
        with pytest.raises(DataLossError, match=f'version 1 of "{key}"'):
            price(source, key)
    store.blobs.put(name, whole.data, replacing=store.blobs.get(name))
    assert price(source, "a") == 1


def test_a_download_cut_short_is_unavailable(url, s3):
    store_of(url, {"a": 1}, size=100 * KIB)
    source = serving(url)

    def cut(environ):
        answer = s3.answer(environ)
        if environ["PATH_INFO"].endswith(".model"):
            answer.response = [answer.get_data()[:1000]]
        return answer

    s3.fault = cut
    with pytest.raises(UnavailableError):
        price(source, "a")


def test_a_disk_cache_cleared_under_a_load_is_no_data_loss(url, tmp_path):
    store_of(url, {"a": 1})
    source = serving(url)

    def clear_and_read(path):
        shutil.rmtree(tmp_path / "cache")
        os.stat(path)

    with pytest.raises(UnavailableError, match="disk cache"):
        source.read(source.current("a"), clear_and_read)
    assert price(source, "a") == 1


def test_the_disk_tier_keeps_to_its_size(url, tmp_path):
    prices = dict(zip("abcde", range(5), strict=True))
    store_of(url, prices, size=100 * KIB)
    for limit in (300 * KIB, 0):
        source = serving(url, str(tmp_path / "tier"), limit)
        for key, expected in prices.items():
            assert price(source, key) == expected
            assert sum(file.stat().st_size for file in files(tmp_path / "tier")) <= limit + 20


def test_an_outage_leaves_what_is_on_disk_even_across_a_restart(url, s3):
    store = store_of(url, {"on disk": 1, "withdrawn": 2, "cold": 3})
    prune(store, keep=1)
    source = serving(url)
    assert (price(source, "on disk"), price(source, "withdrawn")) == (1, 2)
    store.remove("withdrawn")
    source.changes()

    s3.fault = down
    restarted = open_source(url)
    for server in (source, restarted):
        with pytest.raises(UnavailableError):
            server.changes()
        asked = len(s3.requests)
        assert price(server, "on disk") == 1
        for key in ("withdrawn", "cold", "made up"):
            assert not server.lacks(key)
            with pytest.raises(UnavailableError, match="503"):
                server.current(key)
        assert len(s3.requests) == asked

    s3.fault = None
    store.publish("on disk", model(10))
    for server in (source, restarted):
        assert "on disk" in server.changes()
        assert (price(server, "on disk"), price(server, "cold")) == (10, 3)


@pytest.mark.parametrize("keys_known", [True, False])
def test_an_outage_never_brings_back_a_version_of_an_earlier_release(
    url, s3, monkeypatch, keys_known
):
    store = store_of(url, {"changed": 1, "same": 2})
    source = serving(url)
    assert (price(source, "changed"), price(source, "same")) == (1, 2)
    if not keys_known:
        monkeypatch.setattr("hotset_store.versioned.draft.MAX_KEYS_IN_A_RECORD", 0)
    store.publish("changed", model(10))
    staged = stage(store, {"same": 20})
    open_source(url)

    s3.fault = down
    restarted = open_source(url)
    assert restarted.release == 2
    for key, release in (("changed", 2), ("same", staged)):
        with pytest.raises(UnavailableError):
            restarted.current(key, release)
    if keys_known:
        assert price(restarted, "same", 2) == 2


def with_retries(call):
    """On a loaded machine moto can take longer than a server waits."""

    def attempt():
        with suppress(UnavailableError):
            return call()

    return eventually(attempt, 90)


def test_a_server_while_its_bucket_hangs(url, s3):
    store = store_of(url, {"vw": 1, "vw/on disk": 2, "vw/cold": 3})
    prune(store, keep=1)
    with Server(url) as server:
        client, over = server.client, threading.Event()

        def ask(segment):
            (result,) = client.predict_batch([(segment, X)])
            return getattr(result, "value", type(result))

        s3.fault = lambda environ: time.sleep(0.3 * environ["PATH_INFO"].endswith(".model"))
        eventually(lambda: (ask("vw"), ask("vw/on disk"), ask("vw/thin")) == (1, 2, 1), 90)
        assert client.stats()["load_seconds"] > 0.6
        client.evict("vw/on disk")

        s3.fault = lambda environ: over.wait(120) and None
        try:
            server.wait_for("cannot follow the store.*no answer in time")
            assert (ask("vw"), ask("vw/on disk")) == (1, 2)
            assert (ask("vw/cold"), ask("vw/new")) == (UnavailableError, UnavailableError)
        finally:
            over.set()
        store.publish("vw/new", model(4))
        eventually(lambda: (ask("vw/cold"), ask("vw/new")) == (3, 4), 90)


def test_a_download_takes_little_memory(url, s3):
    store, large = store_of(url, {"small": 1}), model(2, 48 * MIB)
    small = store.current("small").file

    def in_place_of_moto(environ):
        """Which copies so large an object many times over."""
        if environ["PATH_INFO"].endswith(".model") and not environ["PATH_INFO"].endswith(small):
            uploaded = Request(environ).get_data()
            return Response(b"" if uploaded else large.data, headers={"ETag": '"1"'})
        return None

    s3.fault = in_place_of_moto
    store.publish("large", large)
    with Server(url) as server:
        with_retries(lambda: server.client.predict("small", X))
        before = server.memory()
        assert with_retries(lambda: server.client.predict("large", X)).value == 2
        assert server.memory() - before < server.client.stats()["resident_bytes"] + 10 * MIB
