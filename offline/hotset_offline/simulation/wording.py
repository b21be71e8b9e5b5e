"""Advice in words and as a hotset.toml, the same in the terminal and in the report."""

import json
import re
from collections.abc import Iterator

import tomli_w

from hotset_core.sizes import MIB, format_size
from hotset_offline.simulation.advice import LOWER_BOUND, Advice, Curve
from hotset_offline.simulation.durations import format_duration

CONFIG_KEYS = {"store", "memory_limit", "policy", "policy_options"}
CALL_TIME = "Time that loads and the policy add to a call"

_LITTLE_MORE = 1.25


def limit_text(limit: int) -> str:
    return f"{-(-limit // MIB)}MiB"


def label(curve: Curve) -> str:
    """A lower bound on misses is an upper one on the hit rate, so it is called neither."""
    return "best possible" if curve.policy == LOWER_BOUND else curve.policy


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
    details = (
        f"Of that, {format_size(advice.cache_budget)} holds models; the rest is the process "
        "itself and headroom for loads and requests."
    )
    details = " ".join([details, *_remarks(advice)])
    if advice.reachable:
        return f"A hit rate of {target_text(advice)} takes {setting}. {details}"
    return (
        f"No memory limit reaches a hit rate of {target_text(advice)}: {advice.reason}. "
        f"The best is {advice.hit_rate:.2%}, which takes {setting}. {details}"
    )


def _remarks(advice: Advice) -> Iterator[str]:
    if advice.call_time is not None:
        yield f"Loads and the policy add {format_duration(advice.call_time)} to the mean call."
    if (faster := advice.faster) and (seconds := faster.point.call_time) is not None:
        yield (
            f"If only time matters, {faster.policy} adds {format_duration(seconds)} in that "
            f"budget, at a hit rate of {faster.point.hit_rate:.2%}."
        )
    whole, limit = advice.limit_for_all, advice.memory_limit
    if advice.cache_budget < advice.model_bytes and whole <= _LITTLE_MORE * limit:
        yield (
            f"A limit of {limit_text(whole)}, {limit_text(whole - limit)} more, holds every model."
            if whole > limit
            else "That limit has room for every model."
        )


def needs(advice: Advice) -> tuple[list[str], list[list[str]]]:
    """A header, and a row for each curve, on the least that reaches the target."""
    timed = advice.call_time is not None
    header = ["policy", "memory limit", "cache budget", "hit rate", *["time a call"] * timed]
    rows = []
    for curve in (*advice.curves, advice.lower_bound):
        cells = ["out of reach", "", "", ""]
        if point := curve.smallest:
            cells = [limit_text(point.memory_limit), format_size(point.budget)]
            cells += [f"{point.hit_rate:.2%}", format_duration(point.call_time or 0)]
        rows.append([label(curve), *cells][: len(header)])
    return header, rows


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
