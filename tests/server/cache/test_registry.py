import subprocess
import sys

import pytest

from hotset_core.errors import InvalidArgumentError
from hotset_server.cache.registry import parse_policy


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("adaptiv", {}, 'did you mean "adaptive"'),
        ("", {}, "choose from adaptive, "),
        ("predictive-marker:plecko", {}, 'did you mean "pleco"'),
        ("lru:", {}, "there is no predictor"),
        ("gdsf:pleco", {}, "takes no predictor"),
        ("belady", {}, "hotset simulate"),
        ("blind-oracle:pleco", {}, "hotset simulate"),
        ("predictive-marker:noisy", {}, "hotset simulate"),
        ("damped-frequency", {"dampng": 0.9}, 'did you mean "damping"'),
        ("damped-frequency", {"damping": 1.5}, 'damping is "1.5"; give a number from'),
        ("cost-aware", {"half_life": "nan"}, "give a number"),
        ("cost-aware", {"min_cost": True}, "give a number"),
        ("adaptive", {"objective": "hit_rate"}, 'did you mean "hit-rate"'),
    ],
)
def test_a_bad_choice_is_explained(text, options, message):
    with pytest.raises(InvalidArgumentError, match=message):
        parse_policy(text, options)


def test_a_policy_takes_its_own_options_from_a_shared_table():
    spec = parse_policy(" Damped-Frequency", {"damping": "0.9", "half_life": 5})
    assert (spec.name, spec.options) == ("damped-frequency", {"damping": 0.9, "relevance": 1.2})


def test_the_default_predictor_is_popularity():
    assert parse_policy("predictive-marker").name == "predictive-marker:popularity"


def test_only_the_lightgbm_predictor_needs_a_heavy_library():
    assert parse_policy("lru:lightgbm").libraries == ("lightgbm",)
    assert parse_policy("adaptive").libraries == ()
    script = """
import sys
from hotset_server.cache import Cache, registry, standalone, state
registry.parse_policy("lru:lightgbm")
cache = Cache(5)
for key in range(300):
    cache.get(key), cache.put(key, key, size=1)
heavy = {"lightgbm", "sklearn", "scipy", "joblib", "numpy.random", "numpy.ma"}
assert not heavy & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
