"""The names of the policies and predictors, and the reading of `policy:predictor`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from hotset_core.errors import InvalidArgumentError, quoted, suggestion
from hotset_server.cache.context import Context
from hotset_server.cache.options import Option
from hotset_server.cache.policies.adaptive import Adaptive
from hotset_server.cache.policies.base import Policy
from hotset_server.cache.policies.belady import Belady
from hotset_server.cache.policies.cost_aware import CostAware
from hotset_server.cache.policies.damped_frequency import DampedFrequency
from hotset_server.cache.policies.gdsf import Gdsf
from hotset_server.cache.policies.lru import Lru
from hotset_server.cache.policies.marker import Marker
from hotset_server.cache.policies.predicted import Predicted
from hotset_server.cache.policies.predictive_marker import PredictiveMarker
from hotset_server.cache.predictors.base import Predictor
from hotset_server.cache.predictors.boosted import Boosted
from hotset_server.cache.predictors.forecast import Forecast
from hotset_server.cache.predictors.noisy import Noisy
from hotset_server.cache.predictors.pleco import Pleco
from hotset_server.cache.predictors.popularity import Popularity


@dataclass(frozen=True)
class PolicyFactory:
    """How a policy is built: alone, with a predictor, or either way."""

    alone: type[Policy] | None = None
    guided: Callable[[Context, Predictor], Policy] | None = None
    simulator_only: bool = False


DEFAULT_POLICY = "adaptive"
DEFAULT_PREDICTOR = "popularity"

POLICIES = {
    "adaptive": PolicyFactory(Adaptive),
    "cost-aware": PolicyFactory(CostAware),
    "damped-frequency": PolicyFactory(DampedFrequency),
    "gdsf": PolicyFactory(Gdsf),
    "lru": PolicyFactory(Lru, guided=Predicted),
    "marker": PolicyFactory(Marker),
    "predictive-marker": PolicyFactory(guided=PredictiveMarker),
    "blind-oracle": PolicyFactory(guided=Predicted, simulator_only=True),
    "belady": PolicyFactory(Belady, simulator_only=True),
}

PREDICTORS: dict[str, type[Predictor]] = {
    "popularity": Popularity,
    "pleco": Pleco,
    "lightgbm": Boosted,
    "forecast": Forecast,
    "noisy": Noisy,
}


@dataclass(frozen=True)
class PolicySpec:
    """A checked choice of policy, predictor and options."""

    policy: str
    predictor: str | None
    options: Mapping[str, object]

    @property
    def name(self) -> str:
        return f"{self.policy}:{self.predictor}" if self.predictor else self.policy

    @property
    def libraries(self) -> tuple[str, ...]:
        """The heavy packages that it will import."""
        return PREDICTORS[self.predictor].LIBRARIES if self.predictor else ()

    def build(self, context: Context) -> Policy:
        factory, context = POLICIES[self.policy], replace(context, options=self.options)
        if self.predictor and factory.guided:
            return factory.guided(context, PREDICTORS[self.predictor](context))
        assert factory.alone is not None
        return factory.alone(context)


def parse_policy(
    text: str, options: Mapping[str, object] | None = None, *, simulator: bool = False
) -> PolicySpec:
    """Check `policy` or `policy:predictor` and its options, without importing anything heavy.

    Options of other policies are checked and then left out, so that one table can serve several.
    """
    policy, colon, named = (part.strip() for part in text.lower().partition(":"))
    factory = POLICIES.get(policy)
    if factory is None:
        known = [name for name, entry in POLICIES.items() if simulator or not entry.simulator_only]
        raise _unknown("cache policy", policy, known)
    if colon and not factory.guided:
        guided = ", ".join(name for name, entry in POLICIES.items() if entry.guided)
        raise InvalidArgumentError(f"policy {policy} takes no predictor; these do: {guided}")
    predictor = named if colon else None if factory.alone else DEFAULT_PREDICTOR
    if predictor is not None and predictor not in PREDICTORS:
        known = [name for name, kind in PREDICTORS.items() if simulator or not kind.NEEDS_FUTURE]
        raise _unknown("predictor", predictor, known)
    if not simulator and (
        factory.simulator_only or (predictor and PREDICTORS[predictor].NEEDS_FUTURE)
    ):
        raise InvalidArgumentError(
            f"policy {quoted(text)} is a baseline for `hotset simulate` alone"
        )
    owner = PREDICTORS[predictor] if predictor else factory.alone
    assert owner is not None
    given = _parse_options(options or {})
    chosen = {name: given.get(name, option.default) for name, option in owner.OPTIONS.items()}
    return PolicySpec(policy, predictor, chosen)


def _parse_options(options: Mapping[str, object]) -> dict[str, object]:
    known: dict[str, Option] = {}
    for factory in POLICIES.values():
        known |= factory.alone.OPTIONS if factory.alone else {}
    for predictor in PREDICTORS.values():
        known |= predictor.OPTIONS
    for name in options:
        if name not in known:
            raise _unknown("policy option", str(name), list(known))
    return {name: known[name].parse(name, value) for name, value in options.items()}


def _unknown(kind: str, word: str, known: list[str]) -> InvalidArgumentError:
    hint = suggestion(word, known) or f"; choose from {', '.join(known)}"
    return InvalidArgumentError(f"there is no {kind} {quoted(word)}{hint}")
