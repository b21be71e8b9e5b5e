"""How much memory a trace needs: every policy against budget, then a search for the least."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import joblib
import numpy as np

from hotset_offline.simulation.replay import Trace, lower_bound, replay
from hotset_server.cache.registry import parse_policy
from hotset_server.memory.machine import usable_cores
from hotset_server.memory.sizing import limit_for

LOWER_BOUND = "lower bound"

_BUDGETS = 9
_PRECISION = 1.02
_WORTH_PROCESSES = 20_000
_SIMILAR_LIMIT = 1.05
_TIMINGS = 3
_CLEARLY_FASTER = 0.9
"""A smaller gain than this may be noise."""


@dataclass(frozen=True)
class PolicyCandidate:
    """A policy and options to compare, with the label that reports show."""

    label: str
    policy: str
    options: Mapping[str, object]


@dataclass(frozen=True)
class Point:
    """The result of a replay at one budget."""

    budget: int
    memory_limit: int
    """The server's limit that leaves its cache this budget."""
    misses: int
    hit_rate: float
    load_time: float
    call_time: float | None
    """The mean seconds that a call spends on loads and in the policy. None if costs are unknown."""


@dataclass(frozen=True)
class Curve:
    """One policy's results over a range of budgets."""

    policy: str
    points: list[Point]
    smallest: Point | None
    """The least budget that was found to reach the target."""


@dataclass(frozen=True)
class Alternative:
    """Another policy's result at the advised budget."""

    policy: str
    point: Point


@dataclass(frozen=True)
class Advice:
    """The memory limit and policy to serve a trace with, and the evidence.

    These fields are the output of `hotset tune --json`.
    """

    trace: str
    requests: int
    models: int
    model_bytes: int
    target_hit_rate: float
    reachable: bool
    reason: str
    """Why the target is out of reach. The advice is then for the best hit rate there is."""
    policy: str
    policy_options: Mapping[str, object]
    memory_limit: int
    cache_budget: int
    hit_rate: float
    load_time: float
    call_time: float | None
    limit_for_all: int
    """The memory limit at which every model of the trace stays loaded."""
    faster: Alternative | None
    """A policy that falls short of that hit rate in the same budget, yet answers sooner."""
    curves: list[Curve]
    lower_bound: Curve


@dataclass(frozen=True)
class Workload:
    """A trace, and what the server needs in order to load its models."""

    trace: Trace
    largest_peak: int
    """The most memory that loading any one of its models takes."""
    libraries: tuple[str, ...] = ()
    seed: int = 0
    has_costs: bool = True
    """Whether the trace's costs are seconds, and not all 1."""

    def replay(self, candidate: PolicyCandidate, budget: int) -> Point:
        policy, options = candidate.policy, candidate.options
        outcome = replay(self.trace, policy, budget, options=options, seed=self.seed)
        libraries = (*self.libraries, *parse_policy(policy, options).libraries)
        limit = limit_for(budget + outcome.overhead_bytes, self.largest_peak, libraries)
        return self._point(budget, limit, outcome.misses, outcome.load_time, outcome.policy_time)

    def bound(self, budget: int) -> Point:
        bound = lower_bound(self.trace, budget)
        limit = limit_for(budget, self.largest_peak, self.libraries)
        return self._point(budget, limit, bound.misses, bound.load_time, 0)

    def _point(self, budget: int, limit: int, misses: int, loading: float, own: float) -> Point:
        calls = len(self.trace)
        call_time = (loading + own) / calls if self.has_costs else None
        return Point(budget, limit, misses, 1 - misses / calls, loading, call_time)


def advise(
    workload: Workload,
    candidates: Sequence[PolicyCandidate],
    target: float,
    on_curve: Callable[[], None] = lambda: None,
) -> Advice:
    """Of the candidates that reach the target in about the least memory, advise the fastest."""
    trace = workload.trace
    budgets = _budgets(trace)
    workers = min(usable_cores(), len(candidates)) if len(trace) > _WORTH_PROCESSES else 1
    tasks = (joblib.delayed(_policy_curve)(workload, c, budgets, target) for c in candidates)
    curves: list[Curve] = []
    for curve in joblib.Parallel(workers, return_as="generator", max_nbytes=None)(tasks):
        curves.append(curve)
        on_curve()

    reached = [(c, curve.smallest) for c, curve in zip(candidates, curves, strict=True)]
    if reachable := [(c, point) for c, point in reached if point]:
        chosen, point = _fastest_of_smallest(reachable)
    else:
        tried = [(c, p) for c, curve in zip(candidates, curves, strict=True) for p in curve.points]
        fewest = min(point.misses for _, point in tried)
        chosen, point = _fastest_of_smallest([pair for pair in tried if pair[1].misses == fewest])
    return Advice(
        trace=trace.name,
        requests=len(trace),
        models=len(trace.names),
        model_bytes=budgets[-1],
        target_hit_rate=target,
        reachable=bool(reachable),
        reason="" if reachable else _why_not(trace, point, target),
        policy=chosen.policy,
        policy_options=chosen.options,
        memory_limit=point.memory_limit,
        cache_budget=point.budget,
        hit_rate=point.hit_rate,
        load_time=point.load_time,
        call_time=point.call_time,
        limit_for_all=curves[candidates.index(chosen)].points[-1].memory_limit,
        faster=_faster(workload, [c for c in candidates if c is not chosen], point),
        curves=curves,
        lower_bound=_curve(LOWER_BOUND, workload.bound, budgets, target),
    )


def _fastest_of_smallest(
    results: list[tuple[PolicyCandidate, Point]],
) -> tuple[PolicyCandidate, Point]:
    """Where times are unknown or about equal, the smallest limit wins, and then the first."""
    best, *others = sorted(results, key=lambda pair: pair[1].memory_limit)
    most = _SIMILAR_LIMIT * best[1].memory_limit
    for candidate, point in others:
        if point.memory_limit <= most and _is_faster(point, best[1]):
            best = candidate, point
    return best


def _faster(
    workload: Workload, others: list[PolicyCandidate], advised: Point
) -> Alternative | None:
    if not workload.has_costs:
        return None
    tried = [Alternative(c.label, workload.replay(c, advised.budget)) for c in others]
    faster = [a for a in tried if a.point.misses > advised.misses and _is_faster(a.point, advised)]
    return min(faster, key=lambda alternative: alternative.point.call_time or 0, default=None)


def _is_faster(point: Point, other: Point) -> bool:
    if point.call_time is None or other.call_time is None:
        return False
    return point.call_time < _CLEARLY_FASTER * other.call_time


def _budgets(trace: Trace) -> list[int]:
    """From room for about one model, or a thousandth of them, to room for all."""
    whole = trace.model_bytes - trace.shared_bytes
    least = max(min(whole / len(trace.names), whole / 4), whole / 1024, 1)
    rooms = {*map(round, np.geomspace(least, whole, _BUDGETS)[:-1].tolist()), whole}
    return sorted(trace.shared_bytes + room for room in rooms)


def _policy_curve(
    workload: Workload, candidate: PolicyCandidate, budgets: Iterable[int], target: float
) -> Curve:
    curve = _curve(candidate.label, lambda size: workload.replay(candidate, size), budgets, target)
    if curve.smallest is None or not workload.has_costs:
        return curve
    # The advice rests on this point's time, and a busy machine only ever adds to that.
    again = [workload.replay(candidate, curve.smallest.budget) for _ in range(_TIMINGS - 1)]
    return replace(curve, smallest=min(curve.smallest, *again, key=lambda p: p.call_time or 0))


def _curve(
    label: str, measure: Callable[[int], Point], budgets: Iterable[int], target: float
) -> Curve:
    def reaches(point: Point) -> bool:
        return point.hit_rate >= target - 1e-12

    points = [*map(measure, budgets)]
    enough = next(filter(reaches, points), None)
    if enough is None:
        return Curve(label, points, None)
    # More room can cost a policy a few hits, so the answer is always a budget that was replayed.
    short = max((point.budget for point in points if point.budget < enough.budget), default=0)
    while enough.budget > max(short * _PRECISION, short + 1):
        middle = measure((short + enough.budget) // 2)
        short, enough = (short, middle) if reaches(middle) else (middle.budget, enough)
    return Curve(label, points, enough)


def _why_not(trace: Trace, best: Point, target: float) -> str:
    cold = len(trace.names)
    ceiling = 1 - cold / len(trace)
    if ceiling >= target:
        return (
            f"with these options no policy passes {best.hit_rate:.2%}, even with room for every "
            "model"
        )
    return (
        f"each of the {cold:,} models must be loaded once, so at most {ceiling:.2%} of these "
        f"{len(trace):,} requests can hit; a longer trace would weigh those first loads less"
    )
