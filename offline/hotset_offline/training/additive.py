"""Additive models: a piecewise-linear curve for each number, and an effect for each category.

They are fitted by backfitting with a ridge penalty, and pack as linear terms. One gives a price
its trend, and another gives an interval its width.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from hotset_core.batch import Floats, Rows
from hotset_store.packed.blueprint import Line, Table

_WIDEST = 1e100
"""A wider piece, or one narrower than its inverse, could overflow."""

Pull = Callable[[Floats], Floats]
"""The loss, as the step that each row asks of the model, given how far off the model is."""


class Pieces(NamedTuple):
    """Stretches of numeric columns, over each of which a curve is straight. One entry for each."""

    column: Rows
    low: Floats
    high: Floats
    fill: Floats
    """What stands in for a missing value."""

    @classmethod
    def between(cls, matrix: Floats, columns: Sequence[int], shares: Sequence[float]) -> Self:
        """Pieces between these quantiles. Beyond them a curve is flat, whatever the outliers."""
        found: list[tuple[float, ...]] = []
        for column in columns:
            cells = np.sort(matrix[:, column])
            if len(cells := cells[~np.isnan(cells)]):
                knots = sorted({cells.item(round(share * (len(cells) - 1))) for share in shares})
                fill = cells.item(len(cells) // 2)
                spans = [(a, b) for a, b in pairwise(knots) if 1 / _WIDEST < b - a < _WIDEST]
                found += [(column, *ends, fill) for ends in spans]
        places, low, high, fills = np.array(found).reshape(-1, 4).T
        return cls(places.astype(np.intp), low, high, fills)

    def basis(self, matrix: Floats) -> Floats:
        """How far along each piece each row lies, from 0 to 1."""
        cells = matrix[:, self.column]
        np.copyto(cells, self.fill, where=np.isnan(cells))
        np.clip(cells, self.low, self.high, out=cells)
        cells -= self.low
        cells /= self.high - self.low
        return cells


@dataclass(frozen=True, slots=True)
class Additive:
    """A fitted additive model."""

    intercept: float
    pieces: Pieces
    rises: Floats
    """What each piece adds from its low end to its high end."""
    effects: Mapping[int, Floats]
    """For each categorical column, what a missing value adds, and then what each code adds."""

    def predict(self, matrix: Floats) -> Floats:
        total: Floats = self.intercept + self.pieces.basis(matrix) @ self.rises
        for column, effects in self.effects.items():
            total += effects[_levels(matrix[:, column])]
        return total

    def flattened(self, shares: Floats, matrix: Floats) -> Self:
        """With only that share of each piece's rise, and the same mean over `matrix`."""
        rises = shares * self.rises
        shift = self.pieces.basis(matrix).mean(axis=0) @ (self.rises - rises)
        return replace(self, intercept=self.intercept + float(shift), rises=rises)

    def lines(self) -> list[Line]:
        lines = []
        for column, low, high, fill, rise in zip(*self.pieces, self.rises, strict=True):
            if slope := float(rise / (high - low)):
                missing = slope * (min(max(fill, low), high) - low)
                lines.append(Line(int(column), slope, low, low, high, missing))
        return lines

    def tables(self) -> list[Table]:
        """A packed table starts with null and unseen, which are both missing here."""
        return [Table(column, np.r_[each[0], each]) for column, each in self.effects.items()]


def fit_additive(
    matrix: Floats,
    target: Floats,
    pieces: Pieces,
    priors: Mapping[int, Floats],
    pull: Pull,
    *,
    penalties: tuple[float, float],
    sweeps: int,
    signs: Floats | None = None,
) -> Additive:
    """Fit curves on `pieces`, and effects for the columns of `priors`, shrunk toward those.

    `penalties` are the ridge penalties, in rows, on a piece's rise and on a category's effect.
    A column whose entry in `signs` is 1 gets a curve that never falls; -1, one that never rises.
    """
    basis = pieces.basis(matrix)
    centre = basis.mean(axis=0)
    basis -= centre
    gram = basis.T @ basis
    ridge = gram + penalties[0] * np.eye(len(gram))
    piece_signs = np.zeros(len(gram)) if signs is None else signs[pieces.column]

    # Broad categories go first, so that a make's effect is not split among its models.
    columns = sorted(priors, key=lambda column: len(priors[column]))
    levels = {column: _levels(matrix[:, column]) for column in columns}
    counts = {c: np.bincount(levels[c], minlength=len(priors[c])) for c in columns}
    effects = {column: priors[column].copy() for column in columns}
    errors = target - sum(effects[column][levels[column]] for column in columns)
    intercept, rises = float(np.median(errors)), np.zeros(len(gram))
    errors -= intercept
    for _ in range(sweeps):
        wanted = pull(errors)
        errors -= wanted
        intercept += (shift := float(wanted.mean()))
        wanted -= shift
        earlier, rises = rises, _solve(ridge, basis.T @ wanted + gram @ rises, piece_signs)
        wanted -= basis @ (rises - earlier)
        for column in columns:
            totals = np.bincount(levels[column], wanted, len(priors[column]))
            penalty = penalties[1] * (effects[column] - priors[column])
            step = (totals - penalty) / (counts[column] + penalties[1])
            effects[column] += step
            wanted -= step[levels[column]]
        errors += wanted
    return Additive(intercept - float(centre @ rises), pieces, rises, effects)


def _solve(gram: Floats, moments: Floats, signs: Floats) -> Floats:
    """Least squares, again and again without the pieces that come out with the wrong sign."""
    rises = np.linalg.solve(gram, moments)
    free = np.ones(len(gram), np.bool_)
    while (wrong := rises * signs < 0).any():
        free &= ~wrong
        rises[:] = 0
        rises[free] = np.linalg.solve(gram[free][:, free], moments[free])
    return np.asarray(rises, np.float64)


def _levels(codes: Floats) -> Rows:
    return np.fmax(codes + 1, 0).astype(np.intp)
