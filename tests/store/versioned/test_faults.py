"""Kills, full disks, races and damaged files."""

import errno
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import pytest

from hotset_core.errors import (
    DataLossError,
    InvalidArgumentError,
    NotFoundError,
    ResourceExhaustedError,
)
from hotset_store.versioned import Summary, open_store
from hotset_store.versioned.checking import check
from hotset_store.versioned.directory import Directory
from hotset_store.versioned.head import Head
from hotset_store.versioned.manifest import MANIFEST, SPARE
from hotset_store.versioned.pruning import prune
from tests.models import file_of, flip_a_byte, model, store_of
from tests.store.versioned.inspection import GOLDEN, age, files, head_file, price, stage


@pytest.fixture
def base(tmp_path):
    """A store with a catalog, in which "old" has had its second version since release 2."""
    store = store_of(tmp_path / "base", {"old": 1})
    store.set_segment_by(["name"])
    prune(store, keep=1)
    store.publish("old", model(2))
    with store.draft("import") as draft:
        draft.add("other", model(10))
        draft.commit(Summary(target="price"))
    return tmp_path / "base"


@pytest.fixture
def killed(tmp_path, pytestconfig):
    def run(operation, store):
        command = [sys.executable, "-m", "tests.store.versioned.killing", operation, store]
        subprocess.run([*command, tmp_path / "killed"], check=True, cwd=pytestconfig.rootpath)
        return sorted((tmp_path / "killed").iterdir())

    return run


def assert_whole(path, keys=("old", "new", "other")):
    """Returns the prices, having checked the store as a server would find it and use it."""
    store = open_store(path)
    store.changes()
    assert not check(store).damaged
    assert not any(store.lacks(key) and store.current(key) for key in keys)
    return tuple(price(store, key) for key in keys)


def test_kill_9_at_every_point_of_a_publish(base, killed):
    outcomes = []
    for path in killed("publish", base):
        outcomes.append(assert_whole(path))
        store = open_store(path)
        store.publish("old", model(4))
        store.publish("old", model(4))
        age(path)
        prune(store, keep=1)
        assert assert_whole(path) == (4, outcomes[-1][1], 10)
        assert len(files(path, "models")) == len(list(store.keys())) + 1
        assert not files(path, "staging")
    assert list(dict.fromkeys(outcomes)) == [(2, None, 10), (3, 30, 10)]


def test_kill_9_at_every_point_of_promoting_an_overtaken_release(base, killed):
    store = open_store(base)
    stage(store, {"old": 3, "new": 30})
    store.publish("other", model(11))
    outcomes = [assert_whole(path) for path in killed("promote", base)]
    assert list(dict.fromkeys(outcomes)) == [(2, None, 11), (3, 30, 11)]


def test_kill_9_at_every_point_of_a_first_release_in_format_1(killed):
    keys = ("old", "new", "vw/golf", "vw/up")
    outcomes = [assert_whole(path, keys) for path in killed("publish", GOLDEN / "store")]
    assert list(dict.fromkeys(outcomes)) == [(None, None, 1, None), (3, 30, 1, None)]


def test_kill_9_while_a_store_is_made(tmp_path, killed):
    (tmp_path / "empty").mkdir()
    paths = killed("publish", tmp_path / "empty")
    assert len(paths) > 12
    for path in paths[:12]:
        store_of(path, {"other": 10})
        assert assert_whole(path) == (None, None, 10)


def test_kill_9_at_every_point_of_a_prune(base, killed):
    age(base)
    paths = killed("prune", base)
    assert len(paths) > 20
    for path in paths:
        assert assert_whole(path) == (2, None, 10)
        open_store(path).publish("new", model(30))
        assert assert_whole(path) == (2, 30, 10)


def test_a_disk_that_fills_at_any_point(base, tmp_path, monkeypatch):
    outcomes = set()
    for room in range(20):
        path, syncs = shutil.copytree(base, tmp_path / str(room)), count()

        def sync(descriptor, room=room, syncs=syncs):
            if next(syncs) >= room:
                raise OSError(errno.ENOSPC, "No space left on device")

        expected = (2, None, 10)
        with monkeypatch.context() as full, suppress(ResourceExhaustedError):
            full.setattr(os, "fsync", sync)
            open_store(path).publish_many([("old", model(3)), ("new", model(30))])
            expected = (3, 30, 10)
        assert assert_whole(path) == expected
        outcomes.add(expected)
        assert not files(path, "staging")
    assert len(outcomes) == 2


def test_a_publish_that_the_kernel_cuts_short_leaves_nothing(base, pytestconfig):
    script = f"""
import resource
from tests.models import model, open_store
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
open_store({str(base)!r}).publish_many([("new", model(30)), ("old", model(3, 200_000))])
"""
    before = files(base)
    command = [sys.executable, "-B", "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, cwd=pytestconfig.rootpath)
    assert "ResourceExhaustedError: cannot write to the store" in done.stderr
    assert files(base) == before


def test_prune_frees_a_disk_with_no_room_at_all(base, monkeypatch):
    full = len(files(base, "models"))

    def sync(descriptor):
        if len(files(base, "models")) == full:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", sync)
    assert prune(open_store(base), keep=1).versions == 1
    assert assert_whole(base) == (2, None, 10)


def test_publishers_at_once_lose_nothing(tmp_path):
    def publish(first):
        store = open_store(tmp_path, create=True)
        batches = ([("a", model(n)), (f"own {n}", model(n))] for n in range(first, first + 15))
        return [store.publish_many(batch)[0] for batch in batches]

    with ThreadPoolExecutor(3) as pool:
        model_versions = [
            model_version for some in pool.map(publish, [0, 15, 30]) for model_version in some
        ]
    assert sorted(model_version.version for model_version in model_versions) == list(range(1, 46))
    assert set(open_store(tmp_path).head("a").model_versions) == set(model_versions)
    assert assert_whole(tmp_path, [f"own {n}" for n in range(45)]) == tuple(range(45))


def roll_back(store):
    with suppress(NotFoundError):
        store.rollback("old", 1)


def undo(store):
    with suppress(InvalidArgumentError):
        store.releases.rollback(2)


OPERATIONS = {
    "publish": lambda store: store.publish_many([("old", model(3)), ("new", model(30))]),
    "rollback": roll_back,
    "prune": lambda store: prune(store, keep=1),
    "rival": lambda store: store.publish("old", model(4)),
    "elsewhere": lambda store: store.publish("other", model(11)),
    "undo": undo,
}


@pytest.mark.parametrize(
    ("outer", "inner", "expected"),
    [
        ("publish", "prune", {(3, 30, 10)}),
        ("prune", "publish", {(3, 30, 10)}),
        ("publish", "publish", {(3, 30, 10)}),
        ("publish", "rival", {(3, 30, 10), (4, 30, 10)}),
        ("publish", "elsewhere", {(3, 30, 11)}),
        ("publish", "undo", {(3, 30, None), (2, None, None)}),
        ("undo", "publish", {(3, 30, 10), (3, 30, None)}),
        ("prune", "undo", {(2, None, None)}),
        ("prune", "prune", {(2, None, 10)}),
        ("rollback", "prune", {(1, None, 10), (2, None, 10)}),
        ("prune", "rollback", {(1, None, 10), (2, None, 10)}),
    ],
)
def test_one_operation_before_every_write_of_another(base, tmp_path, outer, inner, expected):
    age(base)
    outcomes = set()
    for turn in count():
        path, writes = shutil.copytree(base, tmp_path / str(turn)), count()
        server, store = open_store(path), open_store(path)
        server.changes()

        def interrupted(write, path=path, turn=turn, writes=writes):
            def call(*args, **options):
                if next(writes) == turn:
                    OPERATIONS[inner](open_store(path))
                return write(*args, **options)

            return call

        store.blobs.put, store.blobs.delete = map(
            interrupted, (store.blobs.put, store.blobs.delete)
        )
        OPERATIONS[outer](store)
        if next(writes) <= turn:
            break
        outcomes.add(prices := assert_whole(path))
        changed = server.changes()
        assert changed is None or "old" in changed or prices[0] == 2
        assert not (server.lacks("new") and prices[1])
    assert outcomes == expected


def truncate(file):
    os.truncate(file, file.stat().st_size // 2)


def empty(file):
    os.truncate(file, 0)


@pytest.mark.parametrize("spoil", [flip_a_byte, truncate, empty])
def test_damage_to_any_file_hurts_one_segment_at_most(base, tmp_path, spoil):
    own = {f: key for key in ("old", "other") for f in (file_of(base, key), head_file(base, key))}
    for number, file in enumerate(file for file in files(base) if file.name != "lock"):
        path = shutil.copytree(base, tmp_path / str(number))
        spoil(path / file.relative_to(base))
        store = open_store(path)
        store.changes()
        assert store.segment_by == ("name",)
        assert len(check(store).damaged) == 1, file
        for key, whole in {"old": 2, "other": 10}.items():
            assert not store.lacks(key)
            if own.get(file) == key:
                with pytest.raises(DataLossError, match=key):
                    price(store, key)
                assert store.publish(key, model(whole)).version > open_store(base).current(key)[1]
            assert price(store, key) == whole
        store.publish("unrelated", model(1))
        prune(store, keep=1)
        assert assert_whole(path) == (2, None, 10)


def test_a_damaged_head_is_not_mended_by_a_release_that_is_not_live(base):
    flip_a_byte(head_file(base, "old"))
    store = open_store(base)
    staged = stage(store, {"old": 3})
    assert price(store, "old", staged) == 3
    with pytest.raises(DataLossError, match='"old"'):
        store.current("old")
    assert [damage.segment for damage in check(store).damaged] == ["old"]


def test_no_fault_in_a_head_brings_an_old_number_back():
    data = Head("a", last_version=120).encode()
    for at in range(len(data)):
        assert Head.salvage(data[:at], "a").last_version >= 120
        for bit in range(8):
            flipped = data[:at] + bytes([data[at] ^ 1 << bit]) + data[at + 1 :]
            assert 120 <= Head.salvage(flipped, "a").last_version < 10_000


def test_a_damaged_head_can_be_named_and_removed(base):
    flip_a_byte(head_file(base, "old"))
    store = open_store(base)
    assert [damage.segment for damage in check(store).damaged] == ["old"]
    age(base)
    assert prune(store, keep=1).leftovers == 0
    store.remove("old")
    assert assert_whole(base) == (None, None, 10)
    assert store.publish("old", model(3)).version == 3


def test_a_head_under_another_s_name_answers_for_nobody(base):
    shutil.copy(head_file(base, "other"), head_file(base, "old"))
    with pytest.raises(DataLossError, match='"old"'):
        open_store(base).current("old")


def test_a_damaged_version_cannot_be_rolled_back_to(base):
    store = open_store(base)
    flip_a_byte(base / store.head("old").model_versions[0].file)
    with pytest.raises(DataLossError, match='version 1 of "old"'):
        store.rollback("old")
    assert price(store, "old") == 2


def test_the_advice_for_two_damaged_manifests_works(base):
    for name in (MANIFEST, SPARE):
        flip_a_byte(base / name)
    with pytest.raises(DataLossError, match="delete them and publish"):
        open_store(base)
    for name in (MANIFEST, SPARE):
        Directory(str(base)).delete(name)
    store_of(base, {"new": 30})
    assert assert_whole(base) == (2, 30, 10)
