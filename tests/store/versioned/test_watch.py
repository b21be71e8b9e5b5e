"""What a server hears of a store, and what its catalog rules out."""

import asyncio
import shutil
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path

import pytest

from hotset_core.errors import NotFoundError, UnavailableError
from hotset_server.engine.routes import Route, Router
from hotset_store.versioned import open_store
from hotset_store.versioned.cataloguing import REFRESH_ENTRIES, write_snapshot
from hotset_store.versioned.pruning import prune
from tests.models import flip_a_byte, model, store_of
from tests.store.versioned.inspection import age, files, price, stage


@pytest.fixture
def path(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def store(path):
    store = store_of(path, {"vw": 1, "vw/golf": 2})
    prune(store, keep=1)
    return store


@pytest.fixture(autouse=True)
def _stopped_clock(monkeypatch):
    """So that a loaded machine cannot outlast the catalog's trust."""
    monkeypatch.setattr("time.monotonic", lambda: 1000.0)


def watching(path):
    server = open_store(path)
    server.changes()
    return server


def test_unknown_segments_are_routed_without_the_store_or_a_thread(store, path):
    server = watching(path)
    resident = {"vw": server.current("vw")}
    server.blobs.get = None
    router = Router(server, server.release, Executor(), lambda key, release: resident.get(key))

    async def ask():
        assert await router.route("VW/Made up") == Route("vw/made up", "vw")
        assert await router.model_version("audi") is None
        routes = await router.route_all([f"audi/{n}" for n in range(200)] + ["x" * 2000])
        assert {route.model for route in routes[:-1]} == {None}
        assert "limit" in str(routes[-1])

    asyncio.run(ask())


def test_a_batch_of_cold_segments_is_routed_in_its_order(path):
    store = store_of(path, {f"s{n}": n for n in range(0, 200, 3)})
    texts = [f"S{n}/trim" for n in range(200)]
    with ThreadPoolExecutor(4) as pool:
        router = Router(store, 1, pool, lambda key, release: None)
        routes = asyncio.run(router.route_all(texts))
    assert routes == [Route(f"s{n}/trim", None if n % 3 else f"s{n}") for n in range(200)]


@pytest.mark.parametrize("kind", ["plain", "sandwiched"])
def test_a_model_published_after_the_snapshot_is_found_by_the_next_poll(store, path, kind):
    prune(store, keep=1, catalog_filter=kind)
    server = watching(path)
    assert server.lacks("vw/up")
    store.publish("vw/up", model(3))
    assert server.changes() == {"vw/up"}
    write_snapshot(store.blobs)
    assert f'"filter": "{kind}"'.encode() in files(path, "catalog")[0].read_bytes()
    for watcher in (server, watching(path)):
        assert [key for key in ("vw", "vw/golf", "vw/up", "vw/ka") if watcher.lacks(key)] == [
            "vw/ka"
        ]


def test_snapshots_come_by_themselves_but_not_with_every_publish(path):
    store = store_of(path, {f"s{n}": n for n in range(100)})
    server = watching(path)
    assert server.lacks("t0")
    snapshots = set()
    for n in range(REFRESH_ENTRIES + 3):
        store.publish(f"t{n}", model(n))
        server.changes()
        assert server.lacks(f"t{n + 1}")
        snapshots.update(files(path, "catalog"))
    assert (len(snapshots), len(files(path, "catalog"))) == (2, 1)
    assert not any(map(server.lacks, store.keys()))


@pytest.mark.parametrize("from_scratch", [False, True])
def test_a_snapshot_covers_a_publish_that_is_under_way(store, path, from_scratch):
    put = store.blobs.put

    def after_a_snapshot(name, *args, **options):
        if name.startswith("segments/"):
            write_snapshot(open_store(path).blobs, from_scratch=from_scratch)
        return put(name, *args, **options)

    store.blobs.put = after_a_snapshot
    store.publish("vw/up", model(3))
    server = watching(path)
    assert (server.lacks("vw/up"), server.lacks("vw/ka")) == (False, True)


def test_a_server_hears_of_what_goes_live_and_of_nothing_else(store, path):
    server = watching(path)
    staged = stage(store, {"vw/up": 3}, retire=["vw/golf"])
    assert not server.lacks("vw/up", staged)
    assert (server.changes(), server.release) == (set(), 1)
    assert (server.lacks("vw/up", staged), server.lacks("vw/ka", staged)) == (False, True)
    store.releases.promote(staged)
    store.publish("vw", model(4))
    assert server.release == 1
    assert (server.changes(), server.release) == ({"vw", "vw/golf", "vw/up"}, 3)
    store.releases.rollback()
    assert (server.changes(), server.release) == ({"vw"}, 2)


def test_a_server_never_reads_the_keys_of_a_very_large_release(store, path, monkeypatch):
    monkeypatch.setattr("hotset_store.versioned.draft.MAX_KEYS_IN_A_RECORD", 1)
    server = watching(path)
    store.publish_many([("vw/up", model(3)), ("vw/fox", model(4))])
    assert server.changes() is None
    assert not server.lacks("vw/up")
    write_snapshot(store.blobs)
    server.changes()
    assert (server.lacks("vw/up"), server.lacks("vw/ka")) == (False, True)


def stale(path, old):
    files(path, "catalog")[0].write_bytes(old)


FAULTS = {
    "stale": stale,
    "damaged": lambda path, old: flip_a_byte(files(path, "catalog")[0]),
    "missing": lambda path, old: shutil.rmtree(path / "catalog"),
    "a damaged entry": lambda path, old: flip_a_byte(files(path, "releases")[-1]),
    "no log": lambda path, old: shutil.rmtree(path / "releases"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_catalog_hides_no_model_and_is_replaced(store, path, fault):
    old = files(path, "catalog")[0].read_bytes()
    store.publish("vw/up", model(3))
    prune(store, keep=1)
    store.publish("vw/polo", model(4))
    FAULTS[fault](path, old)
    server = watching(path)
    assert not any(map(server.lacks, store.keys()))

    store.publish("vw/fox", model(5))
    write_snapshot(store.blobs)
    server.changes()
    assert server.lacks("vw/ka")
    assert not any(map(server.lacks, store.keys()))


def test_a_server_that_missed_pruned_entries_checks_every_key(store, path):
    server = watching(path)
    for value in (3, 4, 5):
        store.publish("vw/up", model(value))
    age(path)
    prune(store, keep=1)
    assert server.changes() is None
    assert (server.lacks("vw/up"), server.lacks("vw/ka")) == (False, True)


@pytest.mark.parametrize("spoil", [flip_a_byte, Path.unlink])
def test_a_damaged_record_might_have_named_any_key(store, path, spoil):
    server = watching(path)
    store.publish("vw/up", model(3))
    spoil(files(path, "releases")[-1])
    assert server.changes() is None
    assert not server.lacks("vw/up")
    assert price(server, "vw/up", server.release) == 3


@pytest.mark.parametrize("releases_since", [1, 2, 4])
def test_a_store_restored_from_a_backup_is_followed(store, path, tmp_path, releases_since):
    shutil.copytree(path, tmp_path / "backup")
    for value in (3, 4):
        store.publish("vw", model(value))
    server = watching(path)
    shutil.rmtree(path)
    shutil.copytree(tmp_path / "backup", path)
    for _ in range(releases_since):
        store.publish("vw/up", model(5))
    assert server.changes() is None
    assert not server.lacks("vw/up")


def test_the_catalog_is_used_only_while_polls_succeed(store, path, tmp_path, skip_ahead):
    server = watching(path)
    skip_ahead(4)
    assert not server.lacks("vw/up")
    server.changes()
    assert server.lacks("vw/up")
    path.rename(tmp_path / "away")
    with pytest.raises((UnavailableError, NotFoundError)):
        server.changes()
    assert not server.lacks("vw/up")
