"""Inference for each family of model: windows in, log-odds of a request out."""

from itertools import count, takewhile
from typing import Any, Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from hotset_core.batch import Batch, Texts
from hotset_core.errors import DataLossError
from hotset_server.forecast.archive import Arrays
from hotset_server.forecast.window import Matrix, sequence, summary
from hotset_store.model.envelope import Envelope
from hotset_store.packed.model import PackedModel


class Classifier(Protocol):
    """A family of model, built from its weights, that maps windows to log-odds."""

    def __init__(self, weights: Arrays) -> None: ...

    def __call__(self, counts: Matrix) -> NDArray[Any]: ...

    def width(self, history: int) -> int:
        """The most numbers that one window becomes in any layer."""


def sigmoid(x: NDArray[Any]) -> NDArray[Any]:
    # Unlike 1 / (1 + exp(-x)), this cannot overflow.
    squashed: NDArray[Any] = 0.5 * np.tanh(0.5 * x) + 0.5
    return squashed


def _layers(weights: Arrays, kind: str) -> list[tuple[Matrix, Matrix]]:
    """The matrix, of inputs by outputs, and the bias of `kind0`, `kind1` and so on."""
    names = (f"{kind}{depth}" for depth in count())
    return [(weights[n], weights[f"{n}.bias"]) for n in takewhile(weights.__contains__, names)]


def _widest(layers: list[tuple[Matrix, Matrix]]) -> int:
    return max(max(len(matrix), len(bias)) for matrix, bias in layers)


class Dense:
    """Fully connected layers on the summary. Logistic regression is the case of one layer."""

    encode = staticmethod(summary)

    def __init__(self, weights: Arrays) -> None:
        self._centre, self._scale = weights["centre"], weights["scale"]
        self._dense = _layers(weights, "dense")

    def __call__(self, counts: Matrix) -> NDArray[Any]:
        x = self._read((self.encode(counts) - self._centre) / self._scale)
        for matrix, bias in self._dense[:-1]:
            x = np.maximum(x @ matrix + bias, 0)
        matrix, bias = self._dense[-1]
        return np.reshape(x @ matrix + bias, len(counts))

    def _read(self, inputs: Matrix) -> Matrix:
        return inputs

    def width(self, history: int) -> int:
        return _widest(self._dense)


class Cnn(Dense):
    """Convolutions along the sequence. A kernel's rows are ordered by channel, then by offset."""

    encode = staticmethod(sequence)

    def __init__(self, weights: Arrays) -> None:
        super().__init__(weights)
        self._kernels = _layers(weights, "conv")

    def _read(self, inputs: Matrix) -> Matrix:
        x = inputs
        for kernel, bias in self._kernels:
            patches = sliding_window_view(x, len(kernel) // x.shape[2], axis=1)
            x = np.maximum(patches.reshape(-1, len(kernel)) @ kernel + bias, 0)
            x = x.reshape(len(inputs), -1, len(bias))
        return x.reshape(len(inputs), -1)

    def width(self, history: int) -> int:
        return max(history * _widest(self._kernels), super().width(history))


class Lstm(Dense):
    """Stacked LSTM layers. Each matrix maps input and state to input, forget, cell, output."""

    encode = staticmethod(sequence)

    def __init__(self, weights: Arrays) -> None:
        super().__init__(weights)
        self._cells = _layers(weights, "lstm")

    def _read(self, inputs: Matrix) -> Matrix:
        states = [np.zeros((2, len(inputs), len(bias) // 4), np.float32) for _, bias in self._cells]
        for x in inputs.swapaxes(0, 1):
            for (matrix, bias), (hidden, memory) in zip(self._cells, states, strict=True):
                admit, forget, fresh, show = np.hsplit(np.hstack([x, hidden]) @ matrix + bias, 4)
                memory[:] = sigmoid(forget) * memory + sigmoid(admit) * np.tanh(fresh)
                hidden[:] = x = sigmoid(show) * np.tanh(memory)
        last: Matrix = states[-1][0]
        return last

    def width(self, history: int) -> int:
        return max(sum(len(bias) for _, bias in self._cells), super().width(history))


class BoostedTrees:
    """A packed model of the summary, whose features are named `f0`, `f1` and so on."""

    def __init__(self, weights: Arrays) -> None:
        data = weights["packed"].tobytes()
        envelope = Envelope.of(data, len(data))
        if envelope.kind != "packed":
            raise DataLossError("its trees are a pickle")
        self._model = PackedModel(data, envelope)

    def __call__(self, counts: Matrix) -> NDArray[Any]:
        columns = np.ascontiguousarray(summary(counts).T, np.float64)
        batch = Batch(
            Texts([""], np.zeros(len(counts), np.int32)),
            {f"f{index}": column for index, column in enumerate(columns)},
        )
        return self._model.predict(batch, np.arange(len(counts))).value

    def width(self, history: int) -> int:
        return 2 * len(self._model.features)


class Forest(BoostedTrees):
    """The same for trees that give a share of votes."""

    def __call__(self, counts: Matrix) -> NDArray[Any]:
        share = np.clip(super().__call__(counts), 1e-4, 1 - 1e-4)
        log_odds: NDArray[Any] = np.log(share / (1 - share))
        return log_odds


SCORERS: dict[str, type[Classifier]] = {
    "logistic": Dense,
    "random-forest": Forest,
    "lightgbm": BoostedTrees,
    "mlp": Dense,
    "lstm": Lstm,
    "cnn": Cnn,
}
