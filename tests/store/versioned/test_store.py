import json
import os
import shutil
import time

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from hotset_core.errors import InvalidArgumentError, NotFoundError, UnavailableError
from hotset_core.keys import normalise_key
from hotset_store.versioned import open_store
from hotset_store.versioned.manifest import MANIFEST
from hotset_store.versioned.pruning import Pruned, prune
from hotset_store.versioned.records import seal
from tests.models import model, store_of
from tests.store.versioned.inspection import age, files, price


def test_versions_go_forward_and_back_and_numbers_are_never_reused(tmp_path):
    store = store_of(tmp_path, {"VW/Golf": 1})
    store.publish_many([("vw/golf", model(2)), ("vw/golf", model(3))])
    assert (store.rollback(" vw/GOLF").version, price(store, "vw/golf")) == (2, 2)
    assert store.remove("vw/golf", "VW/Golf") == ["vw/golf"]
    assert (price(store, "vw/golf"), list(store.keys())) == (None, [])
    assert store.rollback("vw/golf").version == 3
    store.remove("vw/golf")
    store.remove("vw/golf")
    prune(store, keep=1)
    assert not files(tmp_path, "models")
    assert store.publish("vw/golf", model(4)).version == 4
    with pytest.raises(NotFoundError, match="no earlier version; it has: 4"):
        store.rollback("vw/golf")


def test_one_unknown_segment_stops_a_whole_removal(tmp_path):
    store = store_of(tmp_path, {"a": 1})
    with pytest.raises(NotFoundError, match='"b"'):
        store.remove("a", "b")
    assert price(store, "a") == 1


@given(st.text(min_size=1, max_size=15).filter(str.strip))
@example("../x")
@example("/etc/passwd")
@example("škoda/octavia")
@example("con")
@example("a\0b\\..\\c:")
@example('","last":99,')
@example("😀" * 1000)
def test_any_key_is_safe(tmp_path_factory, text):
    outside = tmp_path_factory.mktemp("keys")
    store = store_of(outside / "store", {text: 7})
    assert list(store.keys()) == [normalise_key(text)]
    assert price(store, normalise_key(text)) == 7
    assert os.listdir(outside) == ["store"]
    assert all(file.name.isascii() and len(file.name) < 60 for file in files(outside))


def test_the_segment_columns_are_fixed_once_there_are_models(tmp_path):
    store = store_of(tmp_path, {})
    store.set_segment_by(["make"])
    store.set_segment_by(["make", "model"])
    store.publish("a/b", model(1))
    with pytest.raises(InvalidArgumentError, match="segmented by make,model"):
        store.set_segment_by(["model"])
    assert open_store(tmp_path).segment_by == ("make", "model")


def test_a_newer_format_is_refused_by_readers_and_writers(tmp_path):
    store = store_of(tmp_path, {"a": 1})
    (tmp_path / MANIFEST).write_bytes(seal({"format": 3, "unheard_of": True}))
    for use in (lambda: open_store(tmp_path), store.changes, lambda: store.publish("a", model(2))):
        with pytest.raises(InvalidArgumentError, match=r"format 3.*upgrade hotset"):
            use()
    assert json.loads((tmp_path / MANIFEST).read_text())["record"]["format"] == 3


@pytest.mark.parametrize("location", ["gs://bucket", "s3:/bucket", "", "file", "folder"])
def test_a_store_is_not_made_in_the_wrong_place(tmp_path, monkeypatch, location):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "folder").mkdir()
    mine = [tmp_path / "file", tmp_path / "folder" / "a.joblib"]
    for file in mine:
        file.touch()
    with pytest.raises(InvalidArgumentError):
        open_store(location, create=True)
    assert files(tmp_path) == mine


def test_an_unmounted_volume_is_not_an_empty_store(tmp_path):
    store = store_of(tmp_path / "mount", {"a": 1})
    model_version = store.current("a")
    shutil.rmtree(tmp_path / "mount")
    (tmp_path / "mount").mkdir()
    for use in (lambda: store.current("a"), lambda: store.load(model_version)):
        with pytest.raises(UnavailableError, match="has gone"):
            use()


def test_prune_keeps_the_current_version_and_the_newest_others(tmp_path):
    store = store_of(tmp_path, {})
    size = store.publish_many(("a", model(n)) for n in range(1, 6))[0].size
    store.rollback("a", 2)
    store.publish("b", model(1))
    before = files(tmp_path)
    assert prune(store, keep=2, dry_run=True) == Pruned(3, 0, 3 * size, releases=1)
    assert files(tmp_path) == before
    assert prune(store, keep=2) == Pruned(3, 0, 3 * size, releases=1)
    assert [model_version.version for model_version in store.head("a").model_versions] == [2, 5]
    assert len(files(tmp_path, "models")) == 3


def test_prune_takes_only_old_leftovers_of_its_own_making(tmp_path):
    store = store_of(tmp_path, {"a": 1})
    ours = [f"staging/{'0' * 32}", f"models/00/{'0' * 32}-{'0' * 16}.model"]
    theirs = ["models/mine.model", "staging/notes", "journal/notes", "segments/._a.json"]
    for name in ours + theirs:
        store.blobs.put(name, b"x")
    assert prune(store, keep=1).leftovers == 0
    age(tmp_path)
    assert prune(store, keep=1).leftovers == 2
    assert [name for name in ours + theirs if (tmp_path / name).exists()] == theirs
    assert [file.name for file in files(tmp_path, "journal")] == ["notes"]
    assert list(store.keys()) == ["a"]
    assert price(store, "a") == 1


@pytest.mark.parametrize("pruned", [False, True])
def test_a_publish_that_outlasts_the_grace_period_never_serves_a_missing_file(
    tmp_path, monkeypatch, pruned
):
    store = store_of(tmp_path, {"a": 1})

    def slowly():
        yield "a", model(2)
        monkeypatch.setattr(time, "time", lambda later=time.time() + 2 * 86400: later)  # noqa: B008
        if pruned:
            prune(store, keep=1)

    if pruned:
        with pytest.raises(UnavailableError, match="publish it again"):
            store.publish_many(slowly())
    else:
        store.publish_many(slowly())
    assert price(store, "a") == (1 if pruned else 2)
