"""What a model's predictions owe to each feature, found by changing the feature in real rows."""

from collections.abc import Sequence

import numpy as np

from hotset_core.batch import Floats
from hotset_core.schema import Feature
from hotset_offline.training.regressor import Regressor

_LARGEST = 1e100


def columns_sent(features: Sequence[Feature]) -> dict[str, list[int]]:
    """The places of the features that come from each column that callers send."""
    places: dict[str, list[int]] = {}
    for place, feature in enumerate(features):
        if feature.key_part is None:
            places.setdefault(feature.column or feature.name, []).append(place)
    return places


def reliance(model: Regressor, examples: Floats, groups: Sequence[Sequence[int]]) -> Floats:
    """For each group of features, how far predictions move on average if it is another row's.

    `examples` must be in random order.
    """
    inputs = model.inputs(examples)
    usual, moves = model.predict_inputs(inputs), []
    for group in map(list, groups):
        changed = inputs.copy()
        changed[:, group] = np.roll(inputs[:, group], 1, axis=0)
        moves.append(np.abs(model.predict_inputs(changed) - usual).mean())
    return np.array(moves)


def curve(model: Regressor, examples: Floats, column: int, values: Floats) -> Floats:
    """The mean prediction for the examples with one feature set to each value in turn."""
    changed = np.tile(examples, (len(values), 1))
    changed[:, column] = np.repeat(values, len(examples))
    return np.asarray(model.predict(changed).reshape(len(values), -1).mean(axis=1))


def usual_values(cells: Floats, count: int, tail: float) -> Floats:
    """Up to `count` different values at even quantiles, leaving out that share at each end."""
    cells = cells[np.abs(cells) < _LARGEST]
    if not len(cells):
        return cells
    return np.unique(np.quantile(cells, np.linspace(tail, 1 - tail, count), method="nearest"))
