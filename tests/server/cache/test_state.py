import os

import numpy as np
import pytest

from benchmarks.cache_traces import zipf
from hotset_server.cache import Cache, state
from tests.server.cache.traffic import SERVER_POLICIES, ask, named

KEYS = named(zipf(np.random.default_rng(0), 100, 600))


@pytest.fixture
def saved(tmp_path):
    cache = Cache(10)
    ask(cache, KEYS[:100])
    state.save(tmp_path / "cache.state", state.snapshot(cache))
    return tmp_path / "cache.state"


def restart(cache, path):
    state.save(path, state.snapshot(cache))
    successor = Cache(cache.budget, cache.policy)
    hot = state.restore(successor, path)
    for key in hot:
        successor.put(key, "warmed", size=1)
    return successor, hot


@pytest.mark.parametrize("policy", SERVER_POLICIES)
def test_the_hot_set_survives_best_first(policy, tmp_path, caplog):
    cache = Cache(10, policy)
    ask(cache, [*KEYS, *["škoda/\udc80"] * 40])
    successor, hot = restart(cache, tmp_path / "new" / "cache.state")
    assert hot == [resident.key for resident in cache.residents()]
    assert "škoda/\udc80" in hot
    ask(successor, KEYS)
    assert successor.stats().predictor_failures == 0
    assert not caplog.records


@pytest.mark.parametrize("policy", ["adaptive", "damped-frequency", "cost-aware", "lru:popularity"])
def test_what_was_learned_survives(policy, tmp_path):
    cache = Cache(10, policy)
    ask(cache, KEYS)
    successor, _ = restart(cache, tmp_path / "cache.state")
    before, after = ({r.key: r.worth for r in each.residents()} for each in (cache, successor))
    assert after == pytest.approx(before, rel=1e-4)


def test_another_policy_gets_the_hot_set(saved):
    assert len(state.restore(Cache(10, "gdsf"), saved)) == 10


def test_no_file_is_no_news(tmp_path, caplog):
    assert state.restore(Cache(10), tmp_path / "absent") == []
    assert not caplog.records


@pytest.mark.parametrize(
    ("spoil", "warning"),
    [
        (lambda data: b"", "damaged"),
        (lambda data: data[:-1], "checksum"),
        (lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:], "checksum"),
        (lambda data: b"time,key\n" * 9, "other kind of file"),
        (lambda data: data[:8] + b"\x02" + data[9:], "newer Hotset"),
    ],
)
def test_an_unusable_file_is_ignored_with_a_warning(saved, spoil, warning, caplog):
    saved.write_bytes(spoil(saved.read_bytes()))
    cache = Cache(10)
    assert state.restore(cache, saved) == []
    assert warning in caplog.text
    assert ask(cache, KEYS[:200]) == ask(Cache(10), KEYS[:200])


def test_a_failed_save_leaves_the_old_file_and_nothing_else(saved, monkeypatch):
    def disk_full(descriptor):
        raise OSError("no space left")

    old = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="no space"):
        state.save(saved, b"new")
    assert saved.read_bytes() == old
    assert list(saved.parent.iterdir()) == [saved]


def test_format_1_still_opens(request):
    cache = Cache(3)
    hot = state.restore(cache, request.path.with_name("adaptive-v1.state"))
    assert hot == ["vw/golf", "vw/polo", "audi/a3"]
    for key in reversed(hot):
        cache.put(key, "warmed", size=1)
    assert [resident.key for resident in cache.residents()] == hot
