"""A store in S3, against moto on loopback behind a layer that injects faults."""

import json
import os
import secrets
import shutil
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from hotset_core.errors import DataLossError, InvalidArgumentError, NotFoundError, UnavailableError
from hotset_core.sizes import KIB, MIB
from hotset_store.opening import open_source
from hotset_store.versioned import open_store, opening
from hotset_store.versioned.checking import check
from hotset_store.versioned.pruning import prune
from tests.models import flip_a_byte, model, store_of
from tests.servers import Server, eventually
from tests.store.versioned.inspection import files, price

pytest.importorskip("obstore")
moto = pytest.importorskip("moto.server")

from werkzeug.serving import WSGIRequestHandler, make_server  # noqa: E402
from werkzeug.test import Client, run_wsgi_app  # noqa: E402
from werkzeug.wrappers import Request, Response  # noqa: E402

from hotset_store.versioned.bucket import Bucket, Timeouts  # noqa: E402
from hotset_store.versioned.remote import TieredBucket  # noqa: E402

X = {"x": 0.0}


def refusal(status, code):
    return Response(f"<Error><Code>{code}</Code></Error>", status)


class S3:
    """`fault(environ)` may answer a request in moto's place."""

    def __init__(self):
        self.moto = moto.create_backend_app("s3")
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


class Quiet(WSGIRequestHandler):
    def log(self, *_):
        pass


@pytest.fixture(scope="module")
def service():
    server = make_server("127.0.0.1", 0, S3(), threaded=True, request_handler=Quiet)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield server
    server.shutdown()


@pytest.fixture(autouse=True)
def s3(service, monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{service.port}")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(Bucket, "timeouts", Timeouts(60, 2))
    monkeypatch.setattr(TieredBucket, "timeouts", Timeouts(60, 0.1))
    service.app.fault, service.app.requests = None, []
    return service.app


@pytest.fixture
def url(s3):
    bucket = f"b{secrets.token_hex(4)}"
    assert Client(s3.moto).put(f"/{bucket}", buffered=True).status_code == 200
    return f"s3://{bucket}/our models/é"


def down(environ):
    return refusal(503, "ServiceUnavailable")


def serving(url, *args):
    source = open_source(url, *args)
    source.changes()
    return source


def test_a_store_s_whole_life(url, s3, monkeypatch):
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "2")
    with pytest.raises(NotFoundError, match="no store at s3://"):
        open_store(url)
    store = store_of(url + "/", {"../x": 1, "škoda/octavia": 2, "con": 3})
    store.publish_many([("con", model(4)), ("con", model(5, 2 * MIB))])
    assert (check(store).whole, price(store, "con")) == (5, 5)
    store.rollback("con")
    store.remove("../x")
    store.publish("škoda/octavia", model(2))
    assert prune(store, keep=1).versions == 3
    assert {key: price(open_store(url), key) for key in store.keys()} == {  # noqa: SIM118
        "škoda/octavia": 2,
        "con": 4,
    }
    assert len(list(store.blobs.list("models/"))) == 3
    assert any("continuation-token" in line for line in s3.requests)


def test_publishers_at_once_lose_nothing(url):
    def publish(number):
        return open_store(url, create=True).publish("a", model(number)).version

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(publish, range(4))) == [1, 2, 3, 4]


@pytest.mark.parametrize("trouble", ["slow down", "conflict", "lost reply"])
def test_every_write_may_fail_once(url, s3, trouble):
    store, failing = store_of(url, {"a": 1}), set()

    def fault(environ):
        if environ["REQUEST_METHOD"] == "PUT":
            failing.symmetric_difference_update([environ["PATH_INFO"]])
            if environ["PATH_INFO"] in failing:
                if trouble == "conflict":
                    return refusal(409, "ConditionalRequestConflict")
                if trouble == "lost reply":
                    s3.answer(environ)
                return refusal(503, "SlowDown")
        return None

    s3.fault = fault
    assert store.publish("a", model(2)).version == 2
    assert (len(store.head("a").model_versions), price(store, "a")) == (2, 2)


def test_a_service_that_ignores_conditions_is_refused(url, s3):
    s3.fault = lambda environ: environ.pop("HTTP_IF_MATCH", None) and None
    with pytest.raises(InvalidArgumentError, match="conditional writes"):
        open_store(url, create=True)


@pytest.mark.parametrize(
    ("status", "code", "message"),
    [
        (404, "NoSuchBucket", "no such bucket"),
        (404, "", "answered 404"),
        (403, "InvalidAccessKeyId", r"refused the credentials \(InvalidAccessKeyId\)"),
        (400, "ExpiredToken", "400 ExpiredToken"),
        (301, "PermanentRedirect", "AWS_REGION"),
    ],
)
def test_a_refusal_never_looks_like_an_empty_store(url, s3, status, code, message):
    store, source = store_of(url, {"a": 1}), serving(url)
    s3.fault = lambda environ: refusal(status, code)
    for use in (
        lambda: open_store(url, create=True),
        lambda: open_source(url),
        lambda: list(store.keys()),
        lambda: store.publish("a", model(2)),
        lambda: source.current("a"),
    ):
        with pytest.raises(UnavailableError, match=message):
            use()


def test_wrong_locations_and_settings_are_named(monkeypatch):
    with pytest.raises(UnavailableError, match="no such bucket"):
        open_store("s3://absent", create=True)
    for location in ("s3://", "s3:///x", "s3://b/../x", "s3://b/x//y", "s3://a b/x"):
        with pytest.raises(InvalidArgumentError, match="s3://bucket/prefix"):
            open_store(location)
    monkeypatch.setenv("AWS_ENDPOINT_URL", "127.0.0.1:9")
    with pytest.raises(InvalidArgumentError, match="endpoint"):
        open_store("s3://bucket")
    monkeypatch.setattr(opening, "find_spec", lambda name: None)
    with pytest.raises(InvalidArgumentError, match=r"pip install .hotset\[s3\]"):
        open_source("s3://bucket")


def test_a_refused_connection_is_unavailable(monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        with pytest.raises(UnavailableError, match="connection failed"):
            open_store("s3://bucket", create=True)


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
    store.blobs.put(name, whole.data[:-1] + b"!", replacing=whole)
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


def test_commands_take_a_bucket(url, hotset):
    store_of(url, {"a": 1})
    listed = json.loads(hotset("models", "list", "--store", url, "--json").stdout)
    assert [entry["segment"] for entry in listed] == ["a"]
