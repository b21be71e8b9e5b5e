"""A store in format 1 under this code, and both formats under the code that wrote format 1."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from hotset_store.source import ReleaseNotFoundError
from hotset_store.versioned import open_store
from hotset_store.versioned.checking import check
from hotset_store.versioned.log import JOURNAL, encode_entry
from hotset_store.versioned.pruning import prune
from hotset_store.versioned.records import numbered
from tests.models import flip_a_byte, model
from tests.store.versioned.inspection import GOLDEN, age, files, price

FORMAT_1_COMMIT = "de1df37"
PRICES = {"*": 100, "vw/golf": 1, "vw/polo": 7, "vw/up": None}
# Runs each line of its input, with `store` open from the start, as a server's is.
OLD_PROCESS = """
import json, sys
from hotset_store.store import open_store, pruning
store = open_store(sys.argv[1])
store.changes()
for line in sys.stdin:
    try:
        print(json.dumps(eval(line), default=str), flush=True)
    except Exception as error:
        print(json.dumps(f"{type(error).__name__}: {error}"), flush=True)
"""


@pytest.fixture
def path(tmp_path):
    return shutil.copytree(GOLDEN / "store", tmp_path / "store")


@pytest.fixture
def server(path, monkeypatch):
    monkeypatch.setattr("time.monotonic", lambda: 1000.0)
    server = open_store(path)
    server.changes()
    return server


@pytest.fixture(scope="module")
def old_code(tmp_path_factory, pytestconfig):
    command = ["git", "archive", FORMAT_1_COMMIT, "model_store"]
    archive = shutil.which("git") and subprocess.run(
        command, cwd=pytestconfig.rootpath, capture_output=True
    )
    if not archive or archive.returncode:
        pytest.skip("this checkout lacks the project's history")
    folder = tmp_path_factory.mktemp("old")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder / "model_store"


@pytest.fixture
def old(old_code, path):
    with subprocess.Popen(
        [sys.executable, "-c", OLD_PROCESS, path],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONPATH": str(old_code)},
    ) as process:

        def run(expression):
            print(expression, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        assert run("store.segment_by") == ["make", "model"]
        yield run


def contents(path, folder=""):
    return {file: file.read_bytes() for file in files(path, folder)}


def prices(store, release=None):
    return {key: price(store, key, release) for key in PRICES}


def announce(store, number, keys):
    store.blobs.put(numbered(JOURNAL, number), encode_entry(keys))


def test_it_is_served_as_release_0_and_is_not_written_to(path):
    before, store = contents(path), open_store(path)
    store.changes()
    assert (store.release, prices(store, 0), store.largest_segments(5)) == (0, PRICES, [])
    assert [store.releases.state(r.number) for r in store.releases.newest(5)] == ["live"]
    with pytest.raises(ReleaseNotFoundError):
        store.check_release(1)
    assert contents(path) == before


def test_its_first_release_keeps_every_version_and_can_be_undone(path, server):
    before, store = contents(path, "segments") | contents(path, "models"), open_store(path)
    store.publish("vw/fox", model(9))
    assert before.items() < contents(path).items()
    assert (server.changes(), server.release) == (None, 1)
    assert (check(store).whole, prices(server, 1)) == (7, PRICES)
    assert [key for key in (*PRICES, "vw/fox", "vw/ka") if server.lacks(key)] == ["vw/ka"]

    age(path)
    prune(store, keep=1)
    assert not files(path, "journal")
    assert store.releases.rollback().number == 0
    assert (prices(store), price(store, "vw/fox")) == (PRICES, None)


def test_a_prune_that_began_in_format_1_spares_the_first_release(path):
    age(path)
    store = open_store(path)
    listing = store.blobs.list

    def after_a_release(prefix):
        if prefix == "segments/" and open_store(path).release == 0:
            open_store(path).publish("vw/golf", model(3))
        return listing(prefix)

    store.blobs.list = after_a_release
    prune(store, keep=1)
    assert (prices(store), prices(store, 0)) == (PRICES | {"vw/golf": 3}, PRICES)


def test_a_server_follows_old_publishers_and_a_prune_leaves_them_their_store(path, server, old):
    prune(open_store(path), keep=2)
    old("store.rollback('vw/golf', 2)")
    assert (server.changes(), server.release, price(server, "vw/golf", 0)) == ({"vw/golf"}, 0, 2)


def test_old_code_never_misreads_or_changes_a_store_in_format_2(path, old):
    store = open_store(path)
    store.publish_many([("vw/golf", model(3)), ("vw/up", model(4))])
    before = contents(path)
    for use in (
        "open_store(sys.argv[1])",
        "store.changes()",
        "store.rollback('vw/golf', 2)",
        "store.remove('vw/polo')",
    ):
        assert old(use).endswith("has format 2, and this release reads up to 1; upgrade hotset")
    assert contents(path) == before

    # A server that was running goes on with release 0, and fails once that has been pruned.
    assert old("store.current('vw/golf').version, store.current('vw/up')") == [1, None]
    store.publish("vw/polo", model(5))
    prune(store, keep=1)
    assert old("store.current('vw/golf')").startswith("KeyError")


def test_an_old_writer_that_dies_before_its_second_entry_is_still_heard(server, skip_ahead):
    announce(server, 8, ["vw"])
    heard = []
    for seconds in (0, 1, 3, 1, 30, 1000):
        skip_ahead(seconds)
        heard.append(server.changes())
    assert heard == [{"vw"}, set(), {"vw"}, set(), {"vw"}, set()]
    assert (server.lacks("vw"), server.lacks("audi")) == (False, True)


@pytest.mark.parametrize("fault", ["damaged", "lost", "rewound"])
def test_after_a_break_in_the_journal_any_key_may_have_changed(path, server, skip_ahead, fault):
    if fault == "damaged":
        announce(server, 8, ["vw"])
        flip_a_byte(path / numbered(JOURNAL, 8))
    elif fault == "lost":
        announce(server, 9, ["vw"])
    else:
        (path / numbered(JOURNAL, 7)).unlink()
    skip_ahead(6)
    assert server.changes() is None
