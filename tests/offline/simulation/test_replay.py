from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.cache_traces import trace_of
from hotset_offline.simulation.replay import Bound, lower_bound, replay


def test_an_outcome_says_which_requests_missed_and_what_they_cost():
    trace = replace(trace_of("t", list("abacba")), costs=np.arange(1.0, 7))
    outcome = replay(trace, "lru", 2)
    assert outcome.missed.tolist() == [True, True, False, True, True, True]
    assert (outcome.requests, outcome.misses, outcome.load_time) == (6, 5, 18)


def test_a_hook_runs_before_each_request_on_the_traces_clock():
    trace, times = replace(trace_of("t", list("ab")), times=np.array([5.0, 60.0])), []

    def prefetch(cache, key, time):
        times.append(time)
        cache.offer(key, True, 1, size=1, worth=1)

    assert replay(trace, "lru", 2, before=prefetch).misses == 0
    assert times == [5, 60]


def test_an_empty_trace_has_no_misses():
    trace = trace_of("empty", [])
    assert replay(trace, "belady", 5).misses == 0
    assert lower_bound(trace, 5) == Bound(0, 0)


@pytest.mark.parametrize("policy", ["adaptive", "belady", "gdsf"])
@given(keys=st.lists(st.integers(0, 6), min_size=1, max_size=40), budget=st.integers(0, 20))
def test_no_policy_beats_the_lower_bound(policy, keys, budget):
    trace = replace(trace_of("t", keys, np.add(keys, 1)), costs=np.array(keys) % 3 + 0.5)
    outcome, bound = replay(trace, policy, budget), lower_bound(trace, budget)
    assert len(set(keys)) <= bound.misses <= outcome.misses
    assert bound.load_time <= outcome.load_time + 1e-9
