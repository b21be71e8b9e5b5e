"""A fitted model, held in packed form so that the kernel makes its predictions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats
from hotset_core.schema import Feature
from hotset_store.convert.trained import encoded
from hotset_store.packed import kernel
from hotset_store.packed.blueprint import Blueprint, Table, tree_sizes
from hotset_store.packed.writer import lay_out

Known = Mapping[int, NDArray[np.intp]]
"""For each categorical feature, the table's codes that a model was fitted on, in order."""


class Regressor:
    """A fitted model: an additive trend plus boosted trees, on the scale that was learned.

    It takes matrices in the whole table's coding, and reads their last `len(features)` columns.
    """

    def __init__(self, features: Sequence[Feature], known: Known, blueprint: Blueprint) -> None:
        self.features, self.known, self.blueprint = features, known, blueprint
        body = lay_out(blueprint, len(features), known.keys()).body
        self.nbytes = len(body)
        self._scorer = kernel.open_scorer(body)

    @property
    def trees(self) -> int:
        return len(tree_sizes(self.blueprint.nodes))

    def first(self, trees: int) -> "Regressor":
        """With no more than that many of its trees."""
        if trees >= self.trees:
            return self
        nodes = self.blueprint.nodes
        kept = nodes[: tree_sizes(nodes)[:trees].sum()]
        return Regressor(self.features, self.known, replace(self.blueprint, nodes=kept))

    def inputs(self, matrix: Floats) -> Floats:
        """Its own columns in its own coding, in which a category that it never saw is NaN."""
        return recode(matrix[:, -len(self.features) :], self.known)

    def predict(self, matrix: Floats) -> Floats:
        return self.predict_inputs(self.inputs(matrix))

    def predict_inputs(self, inputs: Floats) -> Floats:
        results = np.empty((3, len(inputs)))
        self._scorer.score(encoded(inputs, self.known), results)
        return np.array(results[0])

    def staged(self, matrix: Floats, stages: int) -> Iterator[tuple[int, Floats]]:
        """Its predictions with ever more of its trees, and how many those are. The last has all."""
        nodes, inputs = self.blueprint.nodes, self.inputs(matrix)
        starts = np.r_[0, np.cumsum(tree_sizes(nodes))]
        counts = np.unique(np.linspace(0, self.trees, stages + 1).astype(np.intp)).tolist()
        total = self.first(0).predict_inputs(inputs)
        for start, stop in pairwise(counts):
            part = Blueprint(nodes=nodes[starts[start] : starts[stop]], sets=self.blueprint.sets)
            total = total + Regressor(self.features, self.known, part).predict_inputs(inputs)
            yield stop, total

    def effects(self) -> dict[int, Floats]:
        """For each category, what the trend adds for a missing value, and then for each code."""
        terms = self.blueprint.terms
        return {term.feature: term.effects[1:] for term in terms if isinstance(term, Table)}

    def shifted(self, column: int, shifts: Floats) -> "Regressor":
        """With this much more added for each known code of a category."""
        terms = [
            Table(column, term.effects + np.r_[0, 0, shifts])
            if isinstance(term, Table) and term.feature == column
            else term
            for term in self.blueprint.terms
        ]
        return Regressor(self.features, self.known, replace(self.blueprint, terms=terms))


def recode(matrix: Floats, known: Known) -> Floats:
    """A copy in which each category is its place among the known ones, or NaN."""
    own = np.array(matrix, order="C")
    for column, codes in known.items():
        cells = own[:, column]
        places = np.searchsorted(codes, cells)
        own[:, column] = np.where(np.append(codes, -1)[places] == cells, places, np.nan)
    return own
