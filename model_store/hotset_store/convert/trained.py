"""Turns what `hotset train` fits into the parts of a packed model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hotset_core.batch import Floats
from hotset_core.schema import Feature
from hotset_store.convert.folding import FoldedColumn
from hotset_store.convert.lightgbm import from_text
from hotset_store.formats import lightgbm_text
from hotset_store.model.inputs import FIRST_LABEL, NULL, Input, code_labels
from hotset_store.packed.blueprint import Blueprint, Line, Table, tree_sizes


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


def specialised(blueprint: Blueprint, codes: Sequence[int]) -> Blueprint:
    """The same model for rows whose first features are categories with these packed codes.

    Those features are removed, with every split on them and every branch that such rows miss.
    """
    nodes, fixed = blueprint.nodes, len(codes)
    places = np.arange(len(nodes))
    left, right = places + nodes["left"], places + nodes["right"]
    decided = np.flatnonzero((nodes["left"] > 0) & (nodes["feature"] < fixed))
    tests = zip(nodes["set"][decided].tolist(), nodes["feature"][decided].tolist(), strict=True)
    goes_left = [blueprint.sets[index][codes[feature]] for index, feature in tests]
    # Each node leads to the first one at or below it that is not decided.
    leads_to = places.copy()
    leads_to[decided] = np.where(goes_left, left[decided], right[decided])
    while (leads_to[leads_to] != leads_to).any():
        leads_to = leads_to[leads_to]
    left, right = leads_to[left], leads_to[right]

    sizes, kept = tree_sizes(nodes), np.zeros(len(nodes), np.bool_)
    level = leads_to[np.cumsum(sizes) - sizes]
    while len(level):
        kept[level] = True
        level = level[nodes["left"][level] > 0]
        level = np.r_[left[level], right[level]]
    rank, nodes = np.cumsum(kept), nodes[kept]
    nodes["left"], nodes["right"] = (rank[side[kept]] - rank[kept] for side in (left, right))
    nodes["feature"][nodes["left"] > 0] -= fixed

    intercept = blueprint.intercept
    terms: list[Line | Table] = []
    for term in blueprint.terms:
        if isinstance(term, Table) and term.feature < fixed:
            intercept += term.effects.item(codes[term.feature])
        else:
            terms.append(term._replace(feature=term.feature - fixed))
    return replace(blueprint, intercept=intercept, terms=terms, nodes=nodes)
