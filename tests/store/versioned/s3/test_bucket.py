"""Commands on a store in S3, with the faults that S3 and networks have."""

import json
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest
from werkzeug.wrappers import Response

from hotset_core.errors import InvalidArgumentError, NotFoundError, UnavailableError
from hotset_core.sizes import MIB
from hotset_store.opening import open_source
from hotset_store.versioned import open_store, opening
from hotset_store.versioned.blobs import UnknownOutcomeError
from hotset_store.versioned.checking import check
from hotset_store.versioned.manifest import MANIFEST
from hotset_store.versioned.pruning import prune
from hotset_store.versioned.s3.bucket import Bucket
from hotset_store.versioned.s3.client import Timeouts
from tests.models import model, store_of
from tests.store.versioned.inspection import price
from tests.store.versioned.s3.service import down, refusal, reset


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


def test_kill_9_after_each_write_of_a_release(url, pytestconfig):
    command = [sys.executable, "-m", "tests.store.versioned.s3.killing", url]
    done = subprocess.run(command, check=True, cwd=pytestconfig.rootpath, capture_output=True)
    outcomes = []
    for location in json.loads(done.stdout):
        store = open_store(location)
        outcomes.append(tuple(price(store, key) for key in ("old", "new", "retired")))
    assert outcomes == [(1, None, 5)] * 6 + [(2, 30, None)] * 3


TROUBLES = {
    "slow down": lambda environ: refusal(503, "SlowDown"),
    "conflict": lambda environ: refusal(409, "ConditionalRequestConflict"),
    "request timeout": lambda environ: refusal(400, "RequestTimeout"),
    "reset": reset,
}


@pytest.mark.parametrize("landed", [False, True])
@pytest.mark.parametrize("trouble", TROUBLES)
def test_every_write_may_fail_once(url, s3, trouble, landed):
    store, failed = store_of(url, {"a": 1}), set()

    def fault(environ):
        if environ["REQUEST_METHOD"] == "PUT" and environ["PATH_INFO"] not in failed:
            failed.add(environ["PATH_INFO"])
            if landed:
                s3.answer(environ)
            return TROUBLES[trouble](environ)
        return None

    s3.fault = fault
    assert store.publish("a", model(2)).version == 2
    assert (len(store.head("a").model_versions), price(store, "a")) == (2, 2)
    assert (len(failed), open_store(url).release) == (5, 2)


def test_reads_listings_and_deletes_are_retried_too(url, s3, monkeypatch):
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "2")
    monkeypatch.setattr("hotset_store.versioned.s3.bucket._PAGE", 2)
    store, turn = store_of(url, {"a": 1, "b": 2, "c": 3}), count()
    s3.fault = lambda environ: next(turn) % 2 == 0 and refusal(400, "RequestTimeout")
    names = [entry.name for entry in store.blobs.list("models/")]
    assert len(names) == len(set(names)) == 3
    assert price(store, "a") == 1
    store.blobs.delete(names[0])
    assert store.blobs.get(names[0]) is None


def at_the_commit(s3, action):
    """Let the next write of the manifest land, run `action`, and lose the reply."""

    def fault(environ):
        if environ["REQUEST_METHOD"] == "PUT" and environ["PATH_INFO"].endswith(MANIFEST):
            s3.fault = None
            s3.answer(environ)
            action()
            return reset(environ)
        return None

    s3.fault = fault


def test_a_change_is_made_once_though_another_lands_before_it_is_read_back(url, s3):
    store, rival = store_of(url, {"a": 1}), open_store(url)
    at_the_commit(s3, lambda: rival.publish("b", model(5)))
    store.publish("a", model(2))
    assert (price(store, "a"), price(store, "b"), open_store(url).release) == (2, 5, 3)
    at_the_commit(s3, lambda: rival.publish("c", model(6)))
    assert store.releases.rollback().number == 2
    assert [price(store, key) for key in "abc"] == [2, None, 6]


def test_an_outcome_that_cannot_be_read_back_is_reported_as_unknown(url, s3):
    store = store_of(url, {"a": 1})
    at_the_commit(s3, lambda: setattr(s3, "fault", down))
    with pytest.raises(UnknownOutcomeError, match=r"release 2 may or may not .* releases list"):
        store.publish("a", model(2))
    s3.fault = None
    assert price(store, "a") == 2


def test_a_failure_after_the_commit_is_no_failure(url, s3):
    store = store_of(url, {"a": 1})
    s3.fault = lambda environ: "spare" in environ["PATH_INFO"] and down(environ)
    store.publish("a", model(2))
    assert price(store, "a") == 2


def test_a_stalled_request_is_given_up_and_sent_again(url, s3, monkeypatch):
    store, over, stalled = store_of(url, {"a": 1}), threading.Event(), set()
    monkeypatch.setattr(Bucket, "timeouts", Timeouts(1, 60))

    def fault(environ):
        if environ["REQUEST_METHOD"] not in stalled:
            stalled.add(environ["REQUEST_METHOD"])
            over.wait(120)
            return down(environ)
        return None

    s3.fault = fault
    try:
        store.publish("a", model(2))
        assert (stalled, price(store, "a")) == ({"GET", "PUT"}, 2)
    finally:
        over.set()


def test_a_missing_permission_is_named(url, s3):
    store = store_of(url, {"a": 1})
    denied = (
        "<Error><Key>our models/é/a</Key><Code>AccessDenied</Code><Message>Denied</Message></Error>"
    )
    s3.fault = lambda environ: Response(f"<DeleteResult>{denied}</DeleteResult>")
    with pytest.raises(UnavailableError, match=r"AccessDenied.*allow s3:DeleteObject"):
        store.blobs.delete("a")
    s3.fault = lambda environ: refusal(403, "AccessDenied")
    with pytest.raises(UnavailableError, match="allow s3:PutObject"):
        store.publish("a", model(2))


def test_a_forked_worker_is_told_to_spawn(url, pytestconfig):
    script = f"""
import multiprocessing
from tests.models import store_of
store = store_of({url!r}, {{"a": 1}})
for use in (lambda: store_of({url!r}, {{"a": 2}}), lambda: store.current("a")):
    worker = multiprocessing.get_context("fork").Process(target=use, daemon=True)
    worker.start()
    worker.join(60)
"""
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, cwd=pytestconfig.rootpath)
    assert done.stderr.count("InvalidArgumentError: S3 cannot be used in a process") == 2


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
        (403, "RequestTimeTooSkewed", "clock"),
        (301, "PermanentRedirect", "AWS_REGION"),
    ],
)
def test_a_refusal_never_looks_like_an_empty_store(url, s3, status, code, message):
    store, source = store_of(url, {"a": 1}), open_source(url)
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


def test_wrong_locations_and_settings_are_named(s3, monkeypatch):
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


def test_a_refused_connection_is_unavailable(s3, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        with pytest.raises(UnavailableError, match="connection failed"):
            open_store("s3://bucket", create=True)


def test_commands_take_a_bucket(url, hotset):
    store_of(url, {"a": 1})
    listed = json.loads(hotset("models", "list", "--store", url, "--json").stdout)
    assert [entry["segment"] for entry in listed] == ["a"]
