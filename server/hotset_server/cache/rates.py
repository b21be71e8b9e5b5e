"""The model behind `adaptive`: a key's request rate, from its history.

The rate is a weighted sum of curves over the time since the key's latest request. There is one
falling curve for each damped count, as in a Hawkes process, and a few humps for keys that come back
after a typical pause. A small network sets the weights for each key, since a burst, a regular and a
one-off need different mixes. It is fitted by maximum likelihood to the waits between requests; a
wait that is not over tells only that it is at least so long.

`native/network.c` is the compiled form of `_forward` and `train`, and repeats their constants.
"""

from dataclasses import dataclass
from random import Random
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from hotset_server.cache.context import Floats
from hotset_server.cache.history import LAST, NO_GAP
from hotset_server.cache.native import compiled
from hotset_server.cache.request_log import TrainingBatch

Singles: TypeAlias = NDArray[np.float32]

HALF_LIVES = (2, 8, 32, 128, 512, 2048, 8192, 65536, 1048576)
BATCH = 128

_PAUSES = 4.0 ** np.arange(1, 11)
_HORIZONS = (16, 256)
_COUNTS = len(HALF_LIVES)
_CURVES = _COUNTS + len(_PAUSES)
_INPUTS = _COUNTS + 2
_HIDDEN = 32
_STEP = 0.01
_LARGEST_LOG = 20.0

# Inputs are logarithms of a history row, brought to about unit size. Its time tells how far the
# slow counts have filled, and stops mattering once they have.
_CEILINGS = np.array([np.inf] * _COUNTS + [NO_GAP, 4 * HALF_LIVES[-1]])
_SCALES = np.array([1 / 2] * _COUNTS + [1 / 4, 1 / 4], np.float32)
_CENTRES = np.array([0] * _COUNTS + [1.5, 2], np.float32)


def _areas(ages: Floats) -> Floats:
    """The area under each curve from 0 to each age. All tend to 1."""
    ages = ages[:, None]
    falling = -np.expm1(-np.log(2) * ages / HALF_LIVES)
    return np.hstack([falling, ages**2 / (ages**2 + _PAUSES**2)])


def _means(starts: Floats, lengths: Floats | int) -> Singles:
    means: Floats = (_areas(starts + lengths) - _areas(starts)) / np.reshape(lengths, (-1, 1))
    return np.maximum(means, 1e-20).astype(np.float32)


# The curves are tabulated over bands of age, eight to a doubling.
_STARTS = np.array(sorted({int(2 ** (band / 8)) - 1 for band in range(28 * 8)}), float)
BAND_ENDS = _STARTS[1:]
_AREAS = _areas(_STARTS).astype(np.float32)
_HEIGHTS = _means(_STARTS, np.diff(_STARTS, append=2 * _STARTS[-1]))
OUTLOOKS = np.stack([_means(_STARTS, horizon) for horizon in _HORIZONS], axis=1)
"""For each band of age and each horizon, the mean height of each curve over that horizon."""


def _layers(flat: Singles) -> tuple[Singles, Singles, Singles, Singles]:
    """Views of the two layers' weights and biases."""
    split = (_INPUTS + 1) * _HIDDEN
    first, second = flat[:split].reshape(-1, _HIDDEN), flat[split:].reshape(-1, _CURVES)
    return first[:-1], first[-1], second[:-1], second[-1]


@dataclass(frozen=True, eq=False)
class RateModel:
    """The network that predicts a key's request rate, with its optimiser's state.

    Never changed once built, so that one thread can use it while another fits the next.
    """

    state: Singles
    """Three rows: the parameters, and Adam's running mean and mean square of their gradient."""
    steps: int = 0

    @classmethod
    def untrained(cls, random: Random) -> "RateModel":
        """Gives every key the same even mix."""
        state = np.zeros((3, (_INPUTS + 1) * _HIDDEN + (_HIDDEN + 1) * _CURVES), np.float32)
        first, first_bias, _, second_bias = _layers(state[0])
        first.flat[:] = [random.gauss(0, 1.5 / _INPUTS**0.5) for _ in first.flat]
        first_bias[:] = [random.gauss(0, 0.5) for _ in first_bias]
        second_bias[:] = -np.log(_CURVES)
        return cls(state)

    @property
    def network(self) -> Singles:
        parameters: Singles = self.state[0]
        return parameters

    def fitted(self, training: TrainingBatch) -> "RateModel":
        """The model after one step for each `BATCH` of examples."""
        state = self.state.copy()
        bands = BAND_ENDS.searchsorted(training.waits)
        heights = _HEIGHTS.take(bands, axis=0)
        within = np.minimum(training.waits, _STARTS[-1]) - _STARTS[bands]
        areas = _AREAS.take(bands, axis=0) + heights * within[:, None].astype(np.float32)
        steps = compiled(train)(state, self.steps, training.rows, training.returned, heights, areas)
        if not np.isfinite(state).all():
            raise FloatingPointError("the fit diverged")
        return RateModel(state, steps)


def predict_rates(
    network: Singles, rows: Floats, now: int, band_ends: Floats, outlooks: Singles
) -> Singles:
    """Each key's mean rate over whichever horizon gives the highest.

    A long horizon counts for a key whose pause is about to end.
    """
    weights = _forward(_layers(network), rows)[2]
    means = outlooks.take(band_ends.searchsorted(now - rows[:, LAST], "right"), axis=0)
    rates: Singles = np.maximum.reduce(np.einsum("khc,kc->hk", means, weights))
    return rates


def train(
    state: Singles,
    steps: int,
    rows: Floats,
    returned: NDArray[np.bool_],
    heights: Singles,
    areas: Singles,
    /,
) -> int:
    """Update `state` by one step for each `BATCH` of examples, and return the new count of steps.

    For each example, `heights` are the curves at the end of its wait and `areas` their integrals.
    """
    with np.errstate(all="ignore"):
        for start in range(0, len(rows), BATCH):
            batch = slice(start, start + BATCH)
            steps += 1
            _step(state, steps, rows[batch], returned[batch], heights[batch], areas[batch])
    return steps


def _forward(layers: tuple[Singles, ...], rows: Floats) -> tuple[Singles, Singles, Singles]:
    """The network's inputs, its hidden layer, and the weight of each curve."""
    first, first_bias, second, second_bias = layers
    logs = np.log(np.minimum(rows, _CEILINGS), dtype=np.float32)
    inputs = logs * _SCALES - _CENTRES
    hidden = np.maximum(inputs.dot(first) + first_bias, 0)
    outputs = hidden.dot(second) + second_bias
    outputs[:, :_COUNTS] += logs[:, :_COUNTS]
    return inputs, hidden, np.exp(np.minimum(outputs, _LARGEST_LOG))


def _step(
    state: Singles,
    number: int,
    rows: Floats,
    returned: NDArray[np.bool_],
    heights: Singles,
    areas: Singles,
) -> None:
    parameters, mean, square = state
    layers = _, _, second, second_bias = _layers(parameters)
    inputs, hidden, weights = _forward(layers, rows)

    # For each curve: the returns it predicted during the wait, and its share of the real one.
    predicted = weights * areas
    credited = weights * heights + 1e-30
    credited *= (returned / credited.sum(axis=1))[:, None]

    error = np.minimum(predicted - credited, 5) / len(rows)
    hidden_error = error.dot(second.T) * (hidden > 0)
    parts = inputs.T.dot(hidden_error), hidden_error.sum(0), hidden.T.dot(error), error.sum(0)
    gradient = np.concatenate(parts, axis=None)
    mean += 0.1 * (gradient - mean)
    square += 0.01 * (gradient**2 - square)
    parameters -= _STEP / (1 - 0.9**number) * mean / (np.sqrt(square / (1 - 0.99**number)) + 1e-4)

    # A damped step of Poisson EM on the shared mix, which follows a change far faster than Adam.
    second_bias += 0.25 * np.log((credited.sum(0) + 0.1) / (predicted.sum(0) + 0.1))
