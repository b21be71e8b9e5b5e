import pytest

from hotset_core.errors import InvalidArgumentError
from hotset_offline.simulation.forecast_replay import replay_with_forecaster
from hotset_offline.simulation.replay import replay
from hotset_server.cache import Cache
from tests.server.forecast.rhythm import SHIFT_SIZE, SHIFTS, echo, shift_keys, shifts, trace_of

BUCKETS = 40
TRACE = trace_of(shifts(range(BUCKETS)))


@pytest.mark.parametrize("policy", ["lru:forecast", "predictive-marker:forecast"])
def test_the_key_forecast_to_be_absent_goes_first(policy):
    # At 240 s, "due" is the least recently used, but its shift has come round again.
    requests = [(0, "due"), (60, "b"), (120, "absent"), (180, "b"), (240, "new"), (241, "due")]
    trace = trace_of(requests)
    assert replay(trace, "lru", 3).missed[-1]
    assert not replay_with_forecaster(trace, policy, 3, echo()).outcome.missed[-1]


def test_a_key_asked_for_since_the_forecast_is_not_absent():
    requests = [(minute * 60, "old") for minute in (0, 1, 2, 4)] + [(180, "other")]
    trace = trace_of([*sorted(requests), (420, "surprise"), (421, "new"), (422, "surprise")])
    assert not replay_with_forecaster(trace, "lru:forecast", 3, echo()).outcome.missed[-1]


def test_prefetching_turns_misses_into_loads_made_ahead():
    assert replay(TRACE, "lru", 2 * SHIFT_SIZE).misses == BUCKETS * SHIFT_SIZE
    run = replay_with_forecaster(TRACE, "lru:forecast", 2 * SHIFT_SIZE, echo(), prefetch=True)
    assert not run.outcome.missed[TRACE.times >= 60 * SHIFTS].any()
    assert (
        run.stats.prefetches_used
        == run.loads - run.outcome.misses
        == (BUCKETS - SHIFTS) * SHIFT_SIZE
    )
    assert run.stats.prefetches_wasted == 0


@pytest.mark.parametrize("policy", ["lru", "adaptive", "predictive-marker:forecast"])
def test_prefetching_helps_other_policies_too(policy):
    without, ahead = (
        replay_with_forecaster(TRACE, policy, 2 * SHIFT_SIZE, echo(), prefetch=prefetch)
        for prefetch in (False, True)
    )
    assert without.stats.prefetches == 0
    assert ahead.outcome.misses < 0.7 * without.outcome.misses


def test_a_shift_that_never_comes_is_wasted():
    requests = shifts(range(SHIFTS)) + [
        (60 * SHIFTS + n, f"other/{n}") for n in range(2 * SHIFT_SIZE)
    ]
    run = replay_with_forecaster(trace_of(requests), "lru", 2 * SHIFT_SIZE, echo(), prefetch=True)
    assert (run.stats.prefetches_used, run.stats.prefetches_wasted) == (0, SHIFT_SIZE)


def test_a_long_silence_is_passed_over():
    requests = shifts(range(8)) + shifts(range(10**9, 10**9 + 8))
    run = replay_with_forecaster(
        trace_of(requests), "lru:forecast", SHIFT_SIZE, echo(), prefetch=True
    )
    assert run.stats.forecasts < 50
    assert not run.outcome.missed[-2 * len(shift_keys(0)) :].any()


def test_a_broken_forecaster_fails_no_request(monkeypatch):
    broken = echo()
    monkeypatch.setattr(broken, "scores", lambda counts: 1 / 0)
    run = replay_with_forecaster(TRACE, "lru:forecast", 2 * SHIFT_SIZE, broken, prefetch=True)
    assert run.stats.forecast_failures == BUCKETS - 1
    assert run.loads == run.outcome.misses == replay(TRACE, "lru", 2 * SHIFT_SIZE).misses


def test_the_predictor_says_what_it_lacks():
    with pytest.raises(InvalidArgumentError, match="hotset forecast train"):
        Cache(10, "lru:forecast")
