"""How much a model's intervals widen when features are null or unseen.

Held-out rows seldom lack anything, so this is measured on the model itself: blank a feature in
rows that have it, and see how far the prediction moves.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hotset_core.batch import Floats
from hotset_offline.training.effects import columns_sent
from hotset_offline.training.regressor import Regressor
from hotset_store.packed.blueprint import Gap

EXAMPLES = 64

_MAX_SINGLES = 16
_MAX_PAIRED = 4
_POWERS = np.array([1.0, 1.15, 1.3, 1.5, 1.75, 2.0, 2.5])
_HALF_WIDTH = 1.6
"""Half of a normal distribution's 80% interval, in mean absolute deviations."""


class Gaps(NamedTuple):
    """A model's gaps: the weights of those that a row has, summed, to the `power`."""

    gaps: list[Gap]
    power: float

    def squared_widths(self, inputs: Floats) -> Floats:
        """What each row's absent features add to its squared half-width."""
        absent, total = np.isnan(inputs), np.zeros(len(inputs))
        for first, second, weight in self.gaps:
            total += weight * (absent[:, first] & absent[:, second])
        return total**self.power


def measure_gaps(model: Regressor, examples: Floats, ranking: Sequence[int]) -> Gaps:
    """`ranking` has the table's columns, those that the global model relies on most first.

    Weights match the effect of each feature alone, and of the main ones in pairs. The power makes
    their sum match a row with only its key, since features stand in for each other until all go.
    """
    inputs = model.inputs(examples)
    skipped = examples.shape[1] - inputs.shape[1]
    cases = _cases(model, [column - skipped for column in ranking if column >= skipped])
    blanked = np.tile(inputs, (len(cases) + 2, 1, 1))
    for rows, (_, _, columns) in zip(blanked, cases, strict=False):
        rows[:, sorted(columns)] = np.nan
    parts = sum(feature.key_part is not None for feature in model.features)
    blanked[-2, :, parts:] = np.nan
    *moved, usual = model.predict_inputs(np.vstack(list(blanked))).reshape(len(blanked), -1)
    *squares, everything = (_HALF_WIDTH * np.abs(moved - usual).mean(axis=1)) ** 2
    # Where the training rows often lack a feature, the held-out errors already include that.
    absent = np.isnan(inputs)
    squares *= np.array([(1 - np.mean(absent[:, a] & absent[:, b])) ** 4 for a, b, _ in cases])

    weights = np.zeros((len(cases), len(_POWERS)))
    for place, (_, _, columns) in enumerate(cases):
        counted = [at for at in range(place) if {cases[at][0], cases[at][1]} <= columns]
        rest = squares[place] ** (1 / _POWERS) - weights[counted].sum(axis=0)
        weights[place] = np.maximum(rest, 0)
    sent = [first >= parts for first, _, _ in cases]
    best = np.abs(weights[sent].sum(axis=0) ** _POWERS - everything).argmin()
    found = zip(cases, weights[:, best].tolist(), strict=True)
    gaps = [Gap(first, second, weight) for (first, second, _), weight in found if weight]
    return Gaps(gaps, _POWERS.item(best))


def _cases(model: Regressor, ranking: list[int]) -> list[tuple[int, int, set[int]]]:
    """The two features whose absence marks each case, and all that it blanks. Smallest first."""
    features = model.features
    blanks = {column: {column} for column in ranking[:_MAX_SINGLES]}
    # Where a part of the key is unknown, so are the later parts.
    parts = [column for column, feature in enumerate(features) if feature.key_part is not None]
    blanks |= {part: set(parts[place:]) for place, part in enumerate(parts)}
    # The coarsest of a column's derived features is absent only when they all are.
    for group in columns_sent(features).values():
        if len(group) > 1 and blanks.keys() & group:
            coarsest = min(group, key=lambda column: len(model.known.get(column, ())) or np.inf)
            blanks[coarsest] = set(group)
    paired = [column for column in ranking if column not in parts][:_MAX_PAIRED]
    cases = [(column, column, columns) for column, columns in blanks.items()]
    cases += [
        (a, b, blanks[a] | blanks[b])
        for a, b in combinations(paired, 2)
        if a in blanks and b in blanks
    ]
    return sorted(cases, key=lambda case: len(case[2]))
