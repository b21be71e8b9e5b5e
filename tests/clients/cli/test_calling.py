import json

import pytest

from tests.models import store_of
from tests.servers import Server
from tests.store.versioned.inspection import stage


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    store = tmp_path_factory.mktemp("store")
    stage(store_of(store, {"vw/golf": 12000}), {"vw/golf": 13000})
    with Server(store) as server:
        yield "--server", server.address


def test_predict_then_stats(hotset, server):
    assert hotset("predict", "vw/golf", "x=345", *server).stdout.splitlines() == [
        "12345.00",
        "80% interval: 12344.00 to 12346.00",
        "model: vw/golf@1",
        "release: 1",
    ]
    reply = json.loads(hotset("predict", "vw/golf/gti", "x=", "--json", *server).stdout)
    assert (reply["prediction"], reply["model"], reply["fallback"]) == (12000, "vw/golf", True)
    stats = json.loads(hotset("stats", "--json", *server).stdout)
    assert stats["hits"] >= stats["misses"] == stats["resident_models"] == 1
    assert stats["evictions"] == 0 < stats["resident_bytes"] < stats["rss_bytes"]
    shown = [line.split() for line in hotset("stats", *server).stdout.splitlines()]
    assert ["release", "1"] in shown
    assert ["missing", "1", "value", "(x", "1)"] in shown


def test_an_explanation_by_a_staged_release(hotset, server):
    done = hotset("predict", "vw/golf", "x=-345", "--release", 2, "--explain", *server)
    assert done.stdout.splitlines()[3:] == ["release: 2", "", "base  13000.00", "x      -345.00"]
    assert "every feature is null" in hotset("predict", "vw/golf", "x=", *server).stderr


@pytest.mark.parametrize(
    ("words", "code", "complaint"),
    [
        (["kia", "x=1"], 1, 'no model for segment "kia"'),
        (["vw/golf", "x=\x1b[2J"], 1, r'"\x1b[2J", which is not a number'),
        (["vw/golf", "x"], 2, "is not NAME=VALUE"),
    ],
)
def test_a_mistake_gets_a_message_and_an_exit_code(hotset, server, words, code, complaint):
    assert complaint in hotset("predict", *words, *server, expect=code).stderr


def test_a_segment_that_the_terminal_cannot_spell_is_escaped(hotset, tmp_path):
    store_of(tmp_path, {"škoda": 1})
    listed = hotset("models", "list", "--store", tmp_path, env={"PYTHONIOENCODING": "ascii"})
    assert r"\u0161koda" in listed.stdout
