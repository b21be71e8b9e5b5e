"""Packs the models that `hotset train` fits: a line, then trees on what it leaves."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hotset_core.batch import Floats
from hotset_core.schema import Feature
from hotset_store.convert.folding import FoldedColumn
from hotset_store.convert.lightgbm import from_text
from hotset_store.formats import lightgbm_text
from hotset_store.model.inputs import Input, code_labels
from hotset_store.model.interface import Artifact
from hotset_store.packed.blueprint import Line, Table
from hotset_store.packed.layout import Link
from hotset_store.packed.writer import pack

if TYPE_CHECKING:
    from lightgbm import Booster


class Linear(NamedTuple):
    """`intercept + sum(weights * where(isnan(x), fill, clip(x, low, high)))`."""

    intercept: float
    weights: Floats
    low: Floats
    high: Floats
    fill: Floats


def pack_trained(
    booster: "Booster",
    features: Sequence[Feature],
    categories: Mapping[str, Sequence[str]],
    *,
    linear: Linear | None = None,
    log_target: bool = True,
    interval: tuple[float, float] | None = None,
) -> Artifact:
    """Pack `linear + booster`, then `exp` if `log_target`; `interval` is added before that.

    Both were fitted on a matrix in the order of `features`, where a category is its place in
    `categories[name]`, which are folded, and null and unseen are NaN.
    """
    inputs, columns = [], []
    for index, feature in enumerate(features):
        codes = values = None
        if feature.kind == "category":
            codes = code_labels(categories[feature.name])
            values = np.array([np.nan, np.nan, *range(len(codes))])
        inputs.append(
            Input(
                feature.name,
                codes,
                unit=feature.unit,
                key_part=feature.key_part,
                optional=feature.optional,
                column=feature.column,
                derivation=feature.derivation,
            )
        )
        columns.append(FoldedColumn(index, values))

    blueprint = from_text(lightgbm_text.parse(booster.model_to_string()), columns)
    blueprint.interval = interval
    if log_target:
        blueprint.link = Link.EXP
    if linear is not None:
        blueprint.intercept += linear.intercept
        blueprint.terms = [_term(linear, c) for c in columns if linear.weights[c.feature]]
    return pack(inputs, blueprint, "hotset train")


def _term(linear: Linear, column: FoldedColumn) -> Line | Table:
    weight, low, high, fill = (float(values[column.feature]) for values in linear[1:])
    if column.values is None:
        return Line(column.feature, weight, 0.0, low, high, weight * fill)
    codes = column.table()
    return Table(column.feature, weight * np.where(np.isnan(codes), fill, codes.clip(low, high)))
