"""What holds under every policy."""

import gc
import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.cache_traces import zipf
from hotset_core.errors import InvalidArgumentError
from hotset_server.cache import Cache
from tests.server.cache.traffic import SERVER_POLICIES, ask, named

every_policy = pytest.mark.parametrize("policy", SERVER_POLICIES)

KEYS = st.sampled_from("abcdefgh")
SIZES = st.integers(1, 60)
COSTS = st.sampled_from([0, 1e-4, 1, 50])
STEPS = st.one_of(
    st.tuples(st.just("get"), KEYS, st.booleans()),
    st.tuples(st.just("put"), KEYS, SIZES, COSTS, st.booleans()),
    st.tuples(st.just("put"), KEYS, SIZES, COSTS, st.just(False)),
    st.tuples(st.just("offer"), KEYS, SIZES, st.sampled_from([0, 1e-3, 5, math.inf])),
    st.tuples(st.sampled_from(["discard", "pin", "unpin"]), KEYS),
    st.tuples(st.just("resize"), st.integers(0, 150)),
    st.tuples(st.just("set_policy"), st.sampled_from(SERVER_POLICIES)),
)


@every_policy
@settings(max_examples=25)
@given(steps=st.lists(STEPS, min_size=20, max_size=60))
def test_the_bytes_add_up_and_the_budget_holds_whatever_is_done(policy, steps):
    kept = {}  # each value is its own size
    cache = Cache(100, policy, on_evict=lambda key, size: kept.pop(key))
    for step in steps:
        pinned = cache.pins & kept.keys()
        match step:
            case "get", key, bulk:
                assert cache.get(key, bulk=bulk) == kept.get(key)
            case "put", key, size, cost, bulk:
                kept.pop(key, None)
                if cache.put(key, size, cost, size=size, bulk=bulk):
                    kept[key] = size
                assert pinned - {key} <= kept.keys()
            case "offer", key, size, worth:
                foretold = cache.would_keep(key, size, 1, worth)
                assert cache.offer(key, size, 1, size=size, worth=worth) == foretold
                kept |= {key: size} if foretold else {}
                assert pinned <= kept.keys()
            case "discard", key:
                assert cache.discard(key) == kept.pop(key, None)
            case method, argument:
                getattr(cache, method)(argument)
        assert cache.used == sum(kept.values()) <= cache.budget
        assert sorted((r.key, r.size) for r in cache.residents()) == sorted(kept.items())
    assert cache.stats().predictor_failures == 0


@every_policy
def test_everything_is_kept_while_there_is_room(policy):
    cache = Cache(10, policy)
    assert ask(cache, named(range(10)) * 2) == named(range(10))
    stats = cache.stats()
    assert (stats.hits, stats.misses, stats.evictions, stats.declined) == (10, 10, 0, 0)


@every_policy
def test_a_key_that_is_asked_for_again_and_again_gets_in(policy):
    cache = Cache(3, policy)
    ask(cache, ["a", "b", "c"] * 2 + ["new"] * 5)
    assert "new" in cache
    assert cache.stats().evictions == 1


@every_policy
def test_what_cannot_fit_is_declined_before_anything_is_evicted(policy):
    cache = Cache(10, policy)
    ask(cache, "ab", size=4)
    cache.pin("a")
    ask(cache, ["huge"] * 20, size=7)
    assert set(cache) == {"a", "b"}
    assert cache.stats().declined == 20


@every_policy
def test_a_bulk_sweep_leaves_the_online_residents(policy):
    cache, online = Cache(10, policy), named(range(8))
    ask(cache, online * 3)
    ask(cache, named(range(100, 200)) * 2, bulk=True)
    assert set(cache) == {*online, "key-198", "key-199"}
    assert cache.stats().evictions == 198
    assert ask(cache, online) == []


@every_policy
def test_bulk_residents_go_first_unless_online_traffic_took_them_up(policy):
    cache = Cache(3, policy)
    ask(cache, ["online"])
    ask(cache, ["adopted", "swept"] * 9, bulk=True)
    ask(cache, ["adopted", "new"])
    assert set(cache) == {"online", "adopted", "new"}
    assert not cache.put("late", 0, size=1, bulk=True)


@every_policy
def test_a_pin_gets_a_key_in_and_keeps_it_longest(policy):
    cache = Cache(4, policy)
    cache.pin("pinned")
    ask(cache, "abcd" * 20)
    assert cache.put("pinned", 0, cost=0, size=1)
    ask(cache, named(range(8)) * 10)
    assert cache.residents()[0].key == "pinned"
    cache.resize(1)
    assert list(cache) == ["pinned"]
    cache.unpin("pinned")
    ask(cache, "z" * 5)
    assert list(cache) == ["z"]


@every_policy
def test_an_offer_displaces_only_what_is_worth_less_and_is_no_access(policy):
    cache = Cache(3, policy)
    ask(cache, "abc" * 5)
    assert not cache.offer("faint", 0, 1, size=1, worth=cache.appraise(1e-6, 1, 1))
    assert cache.offer("sure", 0, 1, size=1, worth=cache.appraise(5, 1, 1))
    assert cache.stats().hits + cache.stats().misses == 15


@every_policy
def test_looking_at_a_cache_does_not_change_what_it_does(policy):
    keys = named(zipf(np.random.default_rng(0), 300, 600))
    watched, missed = Cache(50, policy), []
    for start in range(0, len(keys), 20):
        missed += ask(watched, keys[start : start + 20])
        watched.residents(), watched.would_keep("other", 5, 1, math.inf), watched.save_state()
    assert missed == ask(Cache(50, policy), keys)


@pytest.mark.parametrize(
    "policy", ["adaptive", "damped-frequency", "predictive-marker:pleco", "gdsf"]
)
def test_overhead_bytes_covers_the_real_memory_without_much_to_spare(policy):
    numbers = zipf(np.random.default_rng(0), 5000, 3000, skew=0.5)
    ask(Cache(5, policy), named(numbers[:100]))  # so that lazy imports are not counted
    gc.collect()
    tracemalloc.start()
    try:
        cache = Cache(1500, policy)
        for number in numbers:
            if cache.get(key := f"make/model/trim-{number}") is None:
                cache.put(key, True, 0.001 * number, size=1)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert held < cache.overhead_bytes < 3 * held


def test_the_shadow_misses_as_lru_does():
    keys = named(zipf(np.random.default_rng(0), 200, 2000))
    cache = Cache(20, "damped-frequency")
    missed = len(ask(cache, keys))
    assert missed < cache.stats().shadow_lru_misses == len(ask(Cache(20, "lru"), keys))


def test_a_new_policy_takes_over_the_residents_in_order():
    cache = Cache(3, "damped-frequency")
    ask(cache, "aaabbc")
    with pytest.raises(InvalidArgumentError):
        cache.set_policy("lur")
    cache.set_policy("lru")
    assert [resident.key for resident in cache.residents()] == ["a", "b", "c"]
    assert cache.stats().policy == "lru"


def test_new_options_keep_what_was_learned():
    cache = Cache(3, "damped-frequency")
    ask(cache, "aaabbc")
    before = cache.residents()
    cache.set_policy("damped-frequency", {"relevance": 2})
    assert cache.residents() == before


@pytest.mark.parametrize(("size", "cost"), [(-1, 1), (1, -1), (1, math.nan), (1, math.inf)])
def test_an_impossible_size_or_cost_is_refused_and_loses_nothing(size, cost):
    cache = Cache(5)
    cache.put("key", "old", size=1)
    with pytest.raises(InvalidArgumentError):
        cache.put("key", "new", cost, size=size)
    assert cache.peek("key") == "old"


@pytest.mark.parametrize("policy", ["adaptive", "gdsf", "lru"])
def test_the_time_saved_is_lrus_load_time_less_the_policys(policy):
    def load_time(cache):
        return sum(
            cost * len(ask(cache, [str(key)], cost=cost))
            for key in zipf(np.random.default_rng(0), 200, 2000).tolist()
            for cost in [0.001 * (1 + key % 7)]
        )

    cache = Cache(20, policy)
    saved = load_time(Cache(20, "lru")) - load_time(cache)
    assert cache.stats().seconds_saved == pytest.approx(saved, abs=1e-9)
    assert (saved > 0) == (policy != "lru")
