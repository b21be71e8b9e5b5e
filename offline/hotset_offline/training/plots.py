"""The numbers behind the charts of a run's page."""

from collections.abc import Iterable

import numpy as np

from hotset_core.batch import Rows
from hotset_offline.training.dataset import Dataset
from hotset_offline.training.effects import columns_sent, curve, usual_values
from hotset_offline.training.holdout import Tested
from hotset_offline.training.regressor import Regressor
from hotset_offline.training.report import Curve, Plots

_MAX_POINTS = 1500
_MAX_CURVES = 6
_CURVE_ROWS, _CURVE_POINTS, _CURVE_LABELS = 200, 24, 7


def plots(
    dataset: Dataset, model: Regressor, tested: Tested, rows: Rows, columns: Iterable[str]
) -> Plots:
    """`rows` are a random sample, and `columns` those that callers send, most important first."""
    examples, sent, curves = dataset.matrix[rows[:_CURVE_ROWS]], columns_sent(dataset.features), []
    for place in [sent[column][0] for column in columns][:_MAX_CURVES]:
        name = dataset.features[place].name
        if (labels := dataset.categories.get(name)) is None:
            values = usual_values(dataset.matrix[:, place], _CURVE_POINTS, tail=0.01)
        else:
            labels = labels[:_CURVE_LABELS]
            values = np.arange(len(labels), dtype=np.float64)
        if len(values):
            prices = dataset.unscaled(curve(model, examples, place, values))
            curves.append(Curve(name, values.tolist(), labels, prices.tolist()))
    step = -(-len(tested.rows) // _MAX_POINTS)
    return Plots(tested.true[::step].tolist(), tested.predicted[::step].tolist(), curves)
