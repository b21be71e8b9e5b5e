"""Learning may fail, stall or give invalid values; requests carry on."""

import math
import threading
import time

import numpy as np
import pytest

from benchmarks.cache_traces import trace_of, zipf
from hotset_offline.simulation.replay import replay
from hotset_server.cache import Cache, worker
from hotset_server.cache.predictors import isolated
from hotset_server.cache.predictors.base import Predictor
from hotset_server.cache.rates import RateModel
from hotset_server.cache.registry import PREDICTORS
from tests.server.cache.traffic import ask, named

KEYS = named(zipf(np.random.default_rng(0), 100, 1000))
LRU_MISSES = ask(Cache(10, "lru"), KEYS)


@pytest.fixture
def predicting(monkeypatch):
    """Registers a function of the keys as the predictor `test`, and returns its class."""

    def register(answer):
        class Stub(Predictor):
            def observe(self, key, now):
                pass

            def predict(self, keys):
                return answer(keys)

        monkeypatch.setitem(PREDICTORS, "test", Stub)
        return Stub

    return register


@pytest.fixture
def gate():
    gate = threading.Event()
    yield gate
    gate.set()


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda keys: 1 / 0, "ZeroDivisionError"),
        (lambda keys: None, "TypeError"),
        (lambda keys: [], "0 predictions for"),
        (lambda keys: ["soon"] * len(keys), "ValueError"),
        (lambda keys: [math.nan] * len(keys), "arrival of nan"),
        (lambda keys: [-5] * len(keys), "arrival of -5"),
    ],
)
def test_a_broken_predictor_leaves_plain_lru_and_shows_in_stats(predicting, answer, cause):
    predicting(answer)
    cache = Cache(10, "lru:test")
    assert ask(cache, KEYS) == LRU_MISSES
    assert cache.stats().predictor_failures > 0
    assert cause in cache.stats().predictor_error


def test_a_stalled_predictor_is_waited_for_once_and_used_again_when_it_wakes(
    predicting, gate, monkeypatch
):
    monkeypatch.setattr(isolated, "BACKOFF_SECONDS", 0)
    calls = []

    def answer(keys):
        calls.append(keys)
        gate.wait()
        return [1] * len(keys)

    predicting(answer)
    cache = Cache(10, "lru:test", background=True)
    assert ask(cache, KEYS) == LRU_MISSES
    assert cache.stats().predictor_failures == 1
    assert "stalled" in cache.stats().predictor_error
    gate.set()
    while len(calls) < 2:
        ask(cache, KEYS[:50])
    cache.close()


def test_a_predictor_that_is_always_slow_is_backed_off(predicting, monkeypatch):
    monkeypatch.setattr(isolated, "BACKOFF_SECONDS", 3600)
    monkeypatch.setattr(isolated, "TIMEOUT_SECONDS", 0.001)
    calls = []
    predicting(lambda keys: calls.append(keys) or time.sleep(0.005) or [1] * len(keys))
    cache = Cache(10, "lru:test", background=True)
    while not cache.stats().predictor_failures:
        ask(cache, KEYS[:50])
    time.sleep(0.02)
    before = len(calls)
    ask(cache, KEYS)
    assert len(calls) <= before + 1  # the one that overran may have been slow to start
    assert cache.stats().predictor_failures == 1
    cache.close()


def test_absent_keys_go_first_and_a_new_epoch_renews_every_prediction(predicting):
    absent = {"c", "d"}
    stub = predicting(lambda keys: [math.inf if key in absent else 10**6 for key in keys])
    evicted = []
    cache = Cache(4, "lru:test", on_evict=lambda key, value: evicted.append(key))
    ask(cache, "abcd" + "e")
    absent, stub.epoch = {"b"}, 1
    ask(cache, "fg")
    assert evicted == ["c", "b", "a"]


def test_adaptive_outlives_a_fit_that_fails(monkeypatch):
    monkeypatch.setattr(RateModel, "fitted", lambda *_: 1 / 0)
    cache = Cache(10)
    assert len(ask(cache, KEYS)) < len(LRU_MISSES)
    assert "ZeroDivisionError" in cache.stats().predictor_error


def test_adaptive_does_not_wait_for_a_fit_that_hangs(monkeypatch, gate):
    monkeypatch.setattr(RateModel, "fitted", lambda *_: gate.wait())
    monkeypatch.setattr(worker, "STALLED_FIT_SECONDS", 0)
    cache = Cache(10, background=True)
    assert len(ask(cache, KEYS)) < len(LRU_MISSES)
    assert "stalled" in cache.stats().predictor_error
    cache.close()


@pytest.mark.parametrize("policy", ["adaptive", "predictive-marker"])
def test_a_thread_that_keeps_up_changes_no_decision(policy, monkeypatch):
    inline = ask(Cache(10, policy), KEYS)
    submit, threads = worker.Worker.submit, set()

    def submit_and_wait(self, work):
        future = submit(self, lambda: threads.add(threading.current_thread()) or work())
        future.exception()
        return future

    monkeypatch.setattr(worker.Worker, "submit", submit_and_wait)
    cache = Cache(10, policy, background=True)
    assert ask(cache, KEYS) == inline
    cache.close()
    (thread,) = threads
    thread.join()  # raises if it is this one


def test_lightgbm_learns_what_the_latest_gap_cannot_tell():
    # Every key alternates between a short gap and a long one.
    step = np.arange(3000)
    trace = trace_of("pairs", (step // 2 - step % 2 * 2) % 200)
    outcome = replay(trace, "lru:lightgbm", 4)
    assert outcome.predictor_failures == 0
    assert outcome.missed[1000:].mean() < 0.55 < outcome.missed[:128].mean()


def steps_fitted(slots, cost):
    cache = Cache(slots)
    ask(cache, KEYS * 8, cost=cost)
    return cache.save_state()["steps"]


def test_adaptive_learns_as_much_as_its_loads_are_worth():
    assert steps_fitted(100, cost=5e-5) == 0
    assert 0 < 1.5 * steps_fitted(10, cost=5e-5) < steps_fitted(10, cost=0.01)
