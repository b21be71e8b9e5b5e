"""The result of an inference request, as output tensors and parameters."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hotset_core.batch import NO_WARNINGS, WARNING_KINDS, Floats, Prices, Warnings
from hotset_core.errors import InvalidArgumentError, error_for, quoted
from hotset_server.engine.engine import Answer
from hotset_server.open_inference.tensors import TEXT

OUTPUTS = ("prediction", "prediction_low", "prediction_high")

# "predict" is what MLServer's and KServe's own runtimes call it, and what their clients ask for.
_PLACES = {name: place for place, name in enumerate(OUTPUTS)} | {"predict": 0}

Numbers = Sequence[float] | Floats
Output = tuple[str, str, Numbers | Sequence[str]]
"""A tensor's name, its datatype, and an element for each row."""


class Inference(NamedTuple):
    """The result of an inference request, before it is encoded."""

    model: str
    version: str
    release: int | None
    fallback: bool
    outputs: list[Output]
    warnings: Warnings
    """Those that any row has."""

    @property
    def parameters(self) -> dict[str, bool | int | str]:
        parameters: dict[str, bool | int | str] = {}
        if self.release is not None:
            parameters["release"] = self.release
        if self.fallback:
            parameters["fallback"] = True
        if self.warnings != NO_WARNINGS:
            for kind, features in zip(WARNING_KINDS, self.warnings, strict=True):
                if features:
                    parameters[kind] = ",".join(features)
        return parameters


def check_outputs(asked: Sequence[str]) -> None:
    for name in asked:
        if name not in _PLACES and name not in WARNING_KINDS:
            known = ", ".join(OUTPUTS + WARNING_KINDS)
            raise InvalidArgumentError(f"there is no output {quoted(name)}; there are {known}")
    if len(set(asked)) < len(asked):
        raise InvalidArgumentError("an output is asked for twice")


def of_no_rows(model: str, version: int, release: int | None, asked: Sequence[str]) -> Inference:
    outputs = _outputs(asked, ((), (), ()), ())
    return Inference(model, str(version), release, False, outputs, NO_WARNINGS)


def of_row(answer: Answer, asked: Sequence[str]) -> Inference:
    outputs = _outputs(asked, ((answer.value,), (answer.low,), (answer.high,)), (answer.warnings,))
    if explanation := answer.explanation:
        amounts = [(name, (amount,)) for name, amount in explanation.contributions.items()]
        outputs += _explanation((explanation.base,), amounts)
    model, version = answer.model_version.key, str(answer.model_version.version)
    return Inference(model, version, answer.release, answer.fallback, outputs, answer.warnings)


def of_rows(prices: Prices, asked: Sequence[str]) -> Inference:
    """The protocol has no error for one row, so the first bad row fails the request."""
    failed = np.array([bool(outcome.error) for outcome in prices.outcomes])[prices.codes]
    row = int(failed.argmax())
    outcome = prices.outcomes[prices.codes[row]]
    if outcome.error:
        where = "" if failed.all() else f"row {row}: "
        raise error_for(outcome.status, where + outcome.error)
    by_row = prices.warnings() if set(asked) & set(WARNING_KINDS) else ()
    outputs = _outputs(asked, (prices.value, prices.low, prices.high), by_row)
    if prices.base is not None:
        outputs += _explanation(prices.base, [*prices.contributions.items()])
    warnings = Warnings(
        *(tuple(feature for k, feature in prices.flags if k == kind) for kind in WARNING_KINDS)
    )
    model, version = outcome.model, str(outcome.version)
    return Inference(model, version, prices.release, outcome.fallback, outputs, warnings)


def _outputs(
    asked: Sequence[str], results: tuple[Numbers, Numbers, Numbers], warnings: Sequence[Warnings]
) -> list[Output]:
    """Those asked for, in that order; or else the prediction, and its interval if it has one."""
    if asked:
        return [
            (name, "FP64", results[_PLACES[name]])
            if name in _PLACES
            else (name, TEXT, [",".join(getattr(row, name)) for row in warnings])
            for name in asked
        ]
    value, low, high = results
    if len(low) and math.isnan(low[0]):
        return [(OUTPUTS[0], "FP64", value)]
    return [(OUTPUTS[0], "FP64", value), (OUTPUTS[1], "FP64", low), (OUTPUTS[2], "FP64", high)]


def _explanation(base: Numbers, contributions: Sequence[tuple[str, Numbers]]) -> list[Output]:
    named = [(f"contribution:{feature}", "FP64", amounts) for feature, amounts in contributions]
    return [("base", "FP64", base), *named]
