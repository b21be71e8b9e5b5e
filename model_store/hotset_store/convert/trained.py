"""Turns what `hotset train` fits into the parts of a packed model."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from hotset_core.batch import Floats
from hotset_core.schema import Feature
from hotset_store.convert.folding import FoldedColumn
from hotset_store.convert.lightgbm import from_text
from hotset_store.formats import lightgbm_text
from hotset_store.model.inputs import FIRST_LABEL, NULL, Input, code_labels
from hotset_store.packed.blueprint import Blueprint


def input_of(feature: Feature, labels: Sequence[str] | None) -> Input:
    """`labels` are a category's, already folded, in the order of their codes."""
    return Input(
        feature.name,
        None if labels is None else code_labels(labels),
        unit=feature.unit,
        key_part=feature.key_part,
        optional=feature.optional,
        column=feature.column,
        derivation=feature.derivation,
    )


def trees_of(booster_text: str, features: int, label_counts: Mapping[int, int]) -> Blueprint:
    """The trees of a booster that was fitted on codes from 0, with NaN for null and unseen."""
    columns = [FoldedColumn(index) for index in range(features)]
    for index, count in label_counts.items():
        columns[index] = FoldedColumn(index, np.r_[np.nan, np.nan, :count])
    return from_text(lightgbm_text.parse(booster_text), columns)


def encoded(matrix: Floats, categories: Collection[int]) -> Floats:
    """Rows in that coding as the kernel takes them: a line for each feature."""
    lines = np.array(matrix.T, order="C")
    for index in categories:
        lines[index] = np.fmax(lines[index] + FIRST_LABEL, NULL)
    return lines
