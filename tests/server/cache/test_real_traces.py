"""Miss counts on public traces."""

from statistics import geometric_mean

import pytest

from benchmarks.cache_traces import read_folder, read_trace, reference_rows
from hotset_offline.simulation.replay import lower_bound, replay


@pytest.fixture(scope="module")
def rows(data):
    return list(reference_rows(data / "traces"))


@pytest.fixture(scope="module")
def short_rows(rows):
    short = [(trace, figures) for trace, figures in rows if len(trace) < 20_000]
    assert short
    return short


def test_belady_misses_as_the_known_optimum(data):
    traces = read_folder(data / "traces/brightkite")
    assert sum(replay(trace, "belady", 10).misses for trace in traces) == 33_990


@pytest.mark.parametrize(
    ("policy", "misses"),
    [
        ("belady", 834),
        ("lru", 1114),
        ("gdsf", 1057),
        ("marker", 1139),
        ("blind-oracle:pleco", 1493),
        ("predictive-marker:pleco", 1118),
        ("predictive-marker:popularity", 1072),
        ("predictive-marker:noisy", 1044),
    ],
)
def test_misses_on_one_user_are_pinned(data, policy, misses):
    assert replay(read_trace(data / "traces/brightkite/000.csv.gz"), policy, 10).misses == misses


@pytest.mark.parametrize("policy", ["lru", "damped-frequency", "cost-aware"])
def test_misses_equal_those_of_other_implementations(short_rows, policy):
    for trace, figures in short_rows:
        outcome = replay(trace, policy, figures["budget_bytes"])
        assert outcome.misses == figures[policy.replace("-", "_")]


def test_the_lower_bound_is_pfoo_l(rows):
    for trace, figures in rows:
        bound = lower_bound(trace, figures["budget_bytes"]).misses
        if trace.sizes.max() <= figures["budget_bytes"]:
            assert bound == figures["lower_bound"]
        else:  # ours also knows that what never fits never hits
            assert figures["lower_bound"] <= bound < figures["lru"]


def test_adaptive_beats_lru_and_keeps_up_with_the_best_classic(short_rows):
    """No exact counts: float32 arithmetic differs in its last bit between processors."""
    ratios = []
    for trace, figures in short_rows:
        misses = replay(trace, "adaptive", figures["budget_bytes"]).misses
        best = min(figures[name] for name in ("arc", "gdsf", "damped_frequency", "cost_aware"))
        assert misses < min(figures["lru"], 1.05 * best)
        ratios.append(misses / figures["lru"])
    assert geometric_mean(ratios) < 0.71
