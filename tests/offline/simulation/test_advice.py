import tomllib
from html.parser import HTMLParser

import numpy as np
import pytest

from hotset_core.sizes import MIB
from hotset_offline.simulation.advice import Candidate, Workload, advise
from hotset_offline.simulation.replay import Trace
from hotset_offline.simulation.report import render_report
from hotset_offline.simulation.wording import config_text
from hotset_server.memory.sizing import limit_for

SIZE = 10 * MIB
LRU, DAMPED = Candidate("lru", "lru", {}), Candidate("damped", "damped-frequency", {})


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
    picky = Candidate("picky", "cost-aware", {"min_cost": "5"})
    assert "with these options" in advise(loop(4, 9), [picky], 0.5).reason


def test_the_config_keeps_any_path_and_option():
    candidate = Candidate("a", "adaptive", {"objective": "hit-rate", "damping": "0.99"})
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

    Page().feed(render_report(advice, config_text(advice, hostile), [hostile], has_costs=True))
    assert (tags.count("svg"), tags.count("polyline")) == (2, 6)
    assert not {"script", "img", "link"} & set(tags)
    assert not {"src", "href"} & attributes
    assert "".join(text).count(hostile) == 4
