"""Advice in words and as a hotset.toml, the same in the terminal and in the report."""

import json
import re

import tomli_w

from hotset_core.sizes import MIB, format_size
from hotset_offline.simulation.advice import Advice, Curve

CONFIG_KEYS = {"store", "memory_limit", "policy", "policy_options"}
NEEDS_HEADER = ("policy", "memory limit", "cache budget", "hit rate")


def limit_text(limit: int) -> str:
    return f"{-(-limit // MIB)}MiB"


def duration(seconds: float) -> str:
    if seconds >= 100:
        return f"{seconds:,.0f} s"
    return f"{seconds:.3g} s" if seconds >= 0.9995 or not seconds else f"{seconds * 1e3:.3g} ms"


def target_text(advice: Advice) -> str:
    return f"{advice.target_hit_rate * 100:.6g}%"


def summary(advice: Advice) -> str:
    return (
        f"{advice.requests:,} requests for {advice.models:,} models, "
        f"which take {format_size(advice.model_bytes)} in all."
    )


def verdict(advice: Advice) -> str:
    options = "".join(f", {name}={value}" for name, value in advice.policy_options.items())
    setting = (
        f"a memory limit of {limit_text(advice.memory_limit)} with policy {advice.policy}{options}"
    )
    division = (
        f"Of that, {format_size(advice.cache_budget)} holds models; the rest is the process "
        "itself and headroom for loads and requests."
    )
    if advice.reachable:
        return f"A hit rate of {target_text(advice)} takes {setting}. {division}"
    return (
        f"No memory limit reaches a hit rate of {target_text(advice)}: {advice.reason}. "
        f"The best is {advice.hit_rate:.2%}, which takes {setting}. {division}"
    )


def needs(curve: Curve) -> tuple[str, str, str, str]:
    """A row under `NEEDS_HEADER`."""
    if (point := curve.smallest) is None:
        return curve.policy, "out of reach", "", ""
    limit, budget = limit_text(point.memory_limit), format_size(point.budget)
    return curve.policy, limit, budget, f"{point.hit_rate:.2%}"


def config_text(advice: Advice, store: str | None) -> str:
    """The budget is left unset, so that the cache may also use whatever the estimate spares."""
    missed = "" if advice.reachable else f", short of the {target_text(advice)} asked for"
    settings: dict[str, object] = {"store": store} if store else {}
    settings |= {"memory_limit": limit_text(advice.memory_limit), "policy": advice.policy}
    if options := advice.policy_options:
        settings["policy_options"] = {name: _typed(value) for name, value in options.items()}
    return (
        f"# From `hotset tune`: a hit rate of {advice.hit_rate:.2%}{missed}, "
        f"with {format_size(advice.cache_budget)} of models in memory.\n{tomli_w.dumps(settings)}"
    )


def _typed(option: object) -> object:
    """Flags give every option as text, and a number reads better without quotes."""
    text = str(option)
    return json.loads(text) if re.fullmatch(r"(0|[1-9][0-9]{0,14})(\.[0-9]+)?", text) else text
