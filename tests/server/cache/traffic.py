"""Ways to drive a cache, shared by its tests."""

from hotset_server.cache.registry import POLICIES

# The forecast predictor needs a trained forecaster, and is tested beside it.
SERVER_POLICIES = [name for name, factory in POLICIES.items() if not factory.simulator_only] + [
    "lru:popularity",
    "predictive-marker:pleco",
    "predictive-marker:lightgbm",
]


def ask(cache, keys, *, size=1, cost=1.0, bulk=False):
    """Requests each key as a server would, and returns those that missed."""
    missed = []
    for key in keys:
        if cache.get(key, bulk=bulk) is None:
            missed.append(key)
            cache.put(key, f"value of {key}", cost, size=size, bulk=bulk)
    return missed


def named(numbers):
    return [f"key-{number}" for number in numbers]
