import math

import numpy as np
import pytest

from benchmarks.cache_traces import trace_of, zipf
from benchmarks.sketch import compare
from hotset_server.cache.history import History
from hotset_server.cache.rates import HALF_LIVES
from tests.server.cache.traffic import named


def record(history, keys, after=0):
    for now, key in enumerate(keys, start=after + 1):
        history.record(key, now)


def test_each_count_is_damped_by_its_own_half_life():
    history = History([1, 2, math.inf])
    record(history, "axa")
    assert history.counts("a", now=5) == pytest.approx([1 / 16 + 1 / 4, 1 / 4 + 1 / 2, 2])


def test_a_burst_adds_little_to_the_last_count():
    history = History([math.inf, math.inf], burst=10)
    record(history, "aaa")
    history.record("a", 50)
    assert history.counts("a", 50) == pytest.approx([4, 2.2])


def test_a_flood_of_new_keys_takes_no_memory_and_spares_the_held_and_the_heavy():
    history = History([math.inf], spare=256, width=256)
    row = history.record("held", 1)
    history.holds[row] += 1
    record(history, ["heavy"] * 50, after=1)
    record(history, named(range(1000)), after=100)
    settled = history.overhead_bytes
    record(history, named(range(1000, 20_000)), after=2000)
    assert history.overhead_bytes == settled
    counts = [history.counts(key, 30_000)[0] for key in ("held", "heavy")]
    assert counts == [1, 50]
    assert np.mean([history.counts(key, 30_000) for key in named(range(-200, 0))]) < 1


def test_a_key_that_is_predicted_light_goes_to_the_sketch_and_gets_its_count_back():
    history = History([math.inf], predict=lambda rows: -rows[:, 0], spare=64)
    record(history, ["busy"] * 9 + named(range(200)))
    assert history.save_state()["rows"][:, 0].max() == 1
    history.record("busy", 300)
    assert history.save_state()["rows"][:, 0].max() == 10


def test_it_errs_less_than_count_min_of_the_same_size():
    trace = trace_of("zipf", zipf(np.random.default_rng(0), 10_000, 20_000))
    *_, plain, _, learned = compare(trace, HALF_LIVES, rows=256)
    assert learned < plain / 2
