"""The names of the policies and predictors, and the reading of `policy:predictor`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from hotset_server.cache.context import Context
from hotset_server.cache.policies.base import Policy
from hotset_server.cache.policies.lru import Lru

DEFAULT_POLICY = "adaptive"
POLICIES = dict.fromkeys(["lru", "adaptive", "damped-frequency", "predictive-marker"], Lru)


@dataclass(frozen=True)
class PolicySpec:
    name: str
    options: Mapping[str, object]
    libraries: tuple[str, ...] = ()

    def build(self, context: Context) -> Policy:
        return POLICIES[self.name](replace(context, options=self.options))


def parse_policy(
    text: str, options: Mapping[str, object] | None = None, *, simulator: bool = False
) -> PolicySpec:
    return PolicySpec(text, options or {})
