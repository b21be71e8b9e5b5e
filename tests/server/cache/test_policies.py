"""Each policy's own rule."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.cache_stress import against_lru, lied_to
from benchmarks.cache_traces import hard_patterns, trace_of, zipf
from hotset_offline.simulation.replay import replay
from hotset_server.cache import Cache
from tests.server.cache.traffic import ask, named


def worths(cache):
    return {resident.key: resident.worth for resident in cache.residents()}


@pytest.mark.parametrize("earlier_requests", [0, 5 * 10**9])
def test_damped_frequency_scores_as_in_the_article(earlier_requests):
    cache, d = Cache(9, "damped-frequency"), 0.999
    cache.load_state(cache.save_state() | {"now": earlier_requests})
    ask(cache, ["golf", "astra", "golf", "passat", "passat", "golf"])
    expected = {"golf": d**5 + d**3 + 1, "astra": d**4, "passat": d**2 + d}
    assert worths(cache) == pytest.approx(expected)


def test_damped_frequency_admits_past_the_relevance_of_each_victim():
    cache = Cache(2, "damped-frequency", options={"relevance": 2})
    ask(cache, "abbb")
    assert len(ask(cache, ["wide"] * 10, size=2)) == 6
    assert list(cache) == ["wide"]


def test_damped_frequency_evicts_the_very_lowest_of_a_large_cache():
    evicted = []
    cache = Cache(1000, "damped-frequency", on_evict=lambda key, value: evicted.append(key))
    keys = named(np.random.default_rng(0).integers(1000, size=3000))
    ask(cache, keys[:2000])
    cache.resize(len(cache) - 1)
    cache.resize(1000)
    ask(cache, keys[2000:])
    scores = Counter()
    for age, key in enumerate(reversed(keys)):
        scores[key] += 0.999**age
    expected = sorted(cache, key=scores.get)
    evicted.clear()
    for budget in range(len(cache), -7, -7):
        cache.resize(max(budget, 0))
    assert evicted == expected


def test_cost_aware_weighs_cost_by_size_and_halves_it_with_age():
    cache = Cache(100, "cost-aware", options={"half_life": 10, "min_cost": 2})
    ask(cache, ["dear"], size=4, cost=12)
    ask(cache, ["cheap"] * 10, cost=1.9)
    assert worths(cache) == pytest.approx({"dear": 1.5})


def test_gdsf_lets_a_dear_key_age_out():
    cache = Cache(2, "gdsf")
    ask(cache, ["dear"], cost=3.5)
    ask(cache, "abcd")
    assert "dear" in cache
    ask(cache, "e")
    assert "dear" not in cache


def test_marker_evicts_at_random_among_the_unmarked():
    survivors = set()
    for seed in range(20):
        cache = Cache(3, "marker", seed=seed)
        ask(cache, "abc" + "de")
        assert {"d", "e"} < set(cache)
        survivors |= set(cache)
    assert survivors == set("abcde")


def test_a_liar_takes_blind_oracle_past_the_bound_but_not_predictive_marker():
    for _, bound, careful, blind in lied_to(slots=50, count=4000):
        assert careful < bound < blind


@pytest.mark.parametrize("trace", list(hard_patterns(40, 3000)), ids=lambda trace: trace.name)
def test_adaptive_is_never_a_tenth_worse_than_lru(trace):
    assert against_lru(trace, "adaptive", 40) <= 1.1


def test_the_lru_bound_holds_for_load_time_with_unequal_sizes():
    step, random = np.arange(6000), np.random.default_rng(0)
    keys = step % 30 + step // 600 * 30
    trace = trace_of("loops that fit", keys, random.integers(1, 10, 300)[keys])
    trace = replace(trace, costs=random.uniform(0.001, 0.01, 300)[keys])
    assert replay(trace, "adaptive", 200).load_time <= 1.1 * replay(trace, "lru", 200).load_time


def test_adaptive_learns_to_keep_part_of_a_loop():
    assert against_lru(trace_of("loop", np.arange(4000) % 50), "adaptive", 40) < 0.35


def test_a_long_lead_does_not_excuse_adaptive_from_following_a_shift():
    step = np.arange(6000)
    trace = trace_of("loop, then shifts", np.r_[step % 25, 100 + step % 18 + step // 600 * 20])
    ours, lru = (replay(trace, policy, 20).missed[6000:].sum() for policy in ("adaptive", "lru"))
    assert ours <= 1.1 * lru + 2 * 20 + 200


@pytest.mark.parametrize(("objective", "kept"), [("load-time", "dear"), ("hit-rate", "popular")])
def test_adaptive_serves_its_objective(objective, kept):
    cache = Cache(1, options={"objective": objective})
    missed = []
    for key in np.random.default_rng(0).choice(["popular", "dear"], 1500, p=[0.8, 0.2]).tolist():
        missed += ask(cache, [key], cost=100 if key == "dear" else 1)
    assert missed.count(kept) < 0.2 * len(missed)


@pytest.mark.parametrize("policy", ["adaptive", "damped-frequency", "cost-aware"])
def test_a_prefetched_value_is_not_the_next_victim(policy):
    cache = Cache(5, policy)
    ask(cache, "abcde" * 20)
    assert cache.offer("soon", 0, 1, size=1, worth=cache.appraise(0.9, 1, 1))
    assert cache.residents()[0].key == "soon"


def test_adaptive_finds_the_cold_among_more_residents_than_it_samples():
    cache = Cache(1000)
    ask(cache, named(np.random.default_rng(0).permutation(1000)))
    ask(cache, named(zipf(np.random.default_rng(0), 100, 3000, skew=0)))
    for budget in range(995, 400, -5):
        cache.resize(budget)
    assert set(named(range(100))) <= set(cache)


def test_adaptive_stays_near_lru_when_a_shrinking_budget_does_the_evicting():
    def misses(policy):
        cache, step = Cache(20, policy), np.arange(6000)
        for key in named(step % 18 + step // 300 * 20):
            cache.resize(21)
            ask(cache, [key])
            cache.resize(20)
        return cache.stats().misses

    assert misses("adaptive") <= 1.15 * misses("lru")
