import tomllib
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

from hotset_core.sizes import MIB
from hotset_offline.simulation import advice as advice_module
from hotset_offline.simulation.advice import PolicyCandidate, Workload, advise
from hotset_offline.simulation.replay import Trace, replay
from hotset_offline.simulation.report import render_report
from hotset_offline.simulation.wording import config_text, verdict
from hotset_server.memory.sizing import limit_for

SIZE = 10 * MIB
LRU, DAMPED = PolicyCandidate("lru", "lru", {}), PolicyCandidate("damped", "damped-frequency", {})


def loop(models, rounds, name="loop", libraries=()):
    keys = np.tile(np.arange(models), rounds)
    names, ones = [f"m{key}" for key in range(models)], np.ones(len(keys))
    trace = Trace(name, keys, names, np.full(len(keys), SIZE), ones / 100, ones.cumsum())
    return Workload(trace, SIZE, libraries)


def test_it_finds_the_least_budget_of_each_policy():
    advice = advise(loop(10, 50), [LRU, DAMPED], 0.45)
    lru, damped = (curve.smallest for curve in advice.curves)
    # On a loop LRU hits nothing until everything fits, while holding any half hits half.
    assert lru.budget == 10 * SIZE
    assert 5 * SIZE <= damped.budget <= 5 * SIZE * 1.02
    assert (advice.reachable, advice.policy) == (True, "damped-frequency")
    assert advice.hit_rate == pytest.approx(0.49)
    assert 0 <= advice.memory_limit - limit_for(advice.cache_budget, SIZE) <= MIB


def test_no_policy_beats_the_bound():
    advice = advise(loop(10, 50), [LRU, DAMPED], 0.45)
    assert len(advice.curves) == 2
    assert advice.lower_bound.points
    for curve in advice.curves:
        for point, bound in zip(curve.points, advice.lower_bound.points, strict=True):
            assert point.misses >= bound.misses
            assert point.load_time >= bound.load_time - 1e-9


def test_libraries_count_toward_the_limit():
    packed, pickled = (advise(loop(4, 9, libraries=x), [LRU], 0.5) for x in ((), ("sklearn",)))
    assert pickled.memory_limit > packed.memory_limit + 50 * MIB


def test_it_says_when_first_loads_rule_the_target_out():
    advice = advise(loop(10, 4), [LRU], 0.95)
    assert not advice.reachable
    assert "at most 75.00%" in advice.reason
    assert (advice.hit_rate, advice.cache_budget) == (0.75, 10 * SIZE)
    assert "short of the 95%" in config_text(advice, None)


def test_it_says_when_options_rule_the_target_out():
    picky = PolicyCandidate("picky", "cost-aware", {"min_cost": "5"})
    assert "with these options" in advise(loop(4, 9), [picky], 0.5).reason


def test_the_config_keeps_any_path_and_option():
    candidate = PolicyCandidate("a", "adaptive", {"objective": "hit-rate", "damping": "0.99"})
    store = 'C:\\my "models"\n\x7f\N{AUTOMOBILE}'
    config = tomllib.loads(config_text(advise(loop(3, 9), [candidate], 0.5), store))
    assert config["store"] == store
    assert config["policy_options"] == {"objective": "hit-rate", "damping": 0.99}


@pytest.mark.parametrize("models", [1, 10])
def test_the_report_is_self_contained_and_keeps_text_as_text(models):
    hostile = "<script>$x</script><img src=a>"
    advice = advise(loop(models, 20, hostile), [LRU, DAMPED], 0.5)
    tags, attributes, text = [], set(), []

    class Page(HTMLParser):
        handle_data = text.append

        def handle_starttag(self, tag, attrs):
            tags.append(tag)
            attributes.update(dict(attrs))

    Page().feed(render_report(advice, config_text(advice, hostile), [hostile]))
    assert (tags.count("svg"), tags.count("polyline")) == (2, 6)
    assert not {"script", "img", "link"} & set(tags)
    assert not {"src", "href"} & attributes
    assert "".join(text).count(hostile) == 4
    assert "best possible" in text
    assert "lower bound" not in "".join(text)


@pytest.mark.parametrize(("slow", "advised"), [("lru", "gdsf"), ("gdsf", "lru")])
def test_of_policies_that_miss_alike_the_one_that_takes_less_time_is_advised(
    monkeypatch, slow, advised
):
    def timed(trace, policy, *arguments, **options):
        outcome = replay(trace, policy, *arguments, **options)
        return replace(outcome, policy_time=0.5 if policy == slow else 0.1)

    monkeypatch.setattr(advice_module, "replay", timed)
    candidates = [LRU, PolicyCandidate("gdsf", "gdsf", {})]
    advice = advise(loop(10, 10), candidates, 0.9)
    assert advice.policy == advised
    assert advice.call_time == pytest.approx((10 * 0.01 + 0.1) / 100)
    assert "add 2 ms to the mean call" in verdict(advice)
    untimed = advise(replace(loop(10, 10), has_costs=False), candidates, 0.9)
    assert (untimed.policy, untimed.call_time) == ("lru", None)


def test_it_names_a_policy_that_hits_less_and_answers_sooner():
    trace = loop(2, 200).trace
    keys = (np.arange(400) % 4 == 3).astype(int)
    trace = replace(trace, keys=keys, costs=np.where(keys, 1, 0.01))
    candidates = [DAMPED, PolicyCandidate("by cost", "cost-aware", {})]
    advice = advise(Workload(trace, SIZE), candidates, 0.7)
    assert (advice.policy, advice.faster.policy) == ("damped-frequency", "by cost")
    assert "If only time matters, by cost adds" in verdict(advice)


def test_it_says_when_a_little_more_memory_would_hold_every_model():
    near, far = (advise(loop(10, 50), [DAMPED], target) for target in (0.75, 0.2))
    assert near.limit_for_all == far.limit_for_all >= limit_for(10 * SIZE, SIZE)
    assert f"A limit of {near.limit_for_all // MIB}MiB, " in verdict(near)
    assert "every model" not in verdict(far)
