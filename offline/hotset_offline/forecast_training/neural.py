"""The three networks, in PyTorch. Each exports the weights that the server's NumPy twin runs."""

import copy
import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from hotset_offline.forecast_training.labelling import LabelledWindows
from hotset_offline.forecast_training.spec import ForecasterSpec, Progress, scaling
from hotset_server.forecast.archive import Arrays
from hotset_server.forecast.window import Matrix, sequence, summary

POSITIVE_WEIGHT, RECALL_WEIGHT = 8.0, 1.0
_DROPOUT = 0.1
_KERNELS = (3, 2)
_EARLY_STOPPING_EPOCHS = 3
_CHECK_ROWS = 1024


@dataclass(frozen=True, slots=True)
class Sizes:
    """The layer sizes and optimiser settings of the networks."""

    dense: tuple[int, ...]
    lstm_width: int
    lstm_layers: int
    channels: tuple[int, int]
    batch: int
    learning_rate: float


SMALL = Sizes((64, 32), 24, 1, (8, 16), batch=256, learning_rate=3e-3)
PAPER = Sizes((1024, 512, 256, 128, 64, 32, 8), 512, 3, (4, 8), batch=16, learning_rate=1e-4)


class Mlp(nn.Module):
    """Fully connected layers over the inputs of a window."""

    def __init__(self, inputs: Tensor, sizes: Sizes) -> None:
        super().__init__()
        widths = (inputs.shape[1], *sizes.dense)
        self.hidden = nn.Sequential()
        for shape in pairwise(widths):
            self.hidden.extend([nn.Linear(*shape), nn.ReLU(), nn.Dropout(_DROPOUT)])
        self.head = nn.Linear(widths[-1], 1)

    def forward(self, x: Tensor) -> Tensor:
        scores: Tensor = self.head(self.hidden(x))
        return scores[:, 0]


class Lstm(nn.Module):
    """A recurrent network over the counts of a window."""

    def __init__(self, inputs: Tensor, sizes: Sizes) -> None:
        super().__init__()
        self.lstm = nn.LSTM(inputs.shape[2], sizes.lstm_width, sizes.lstm_layers, batch_first=True)
        self.head = nn.Linear(sizes.lstm_width, 1)

    def forward(self, x: Tensor) -> Tensor:
        scores: Tensor = self.head(self.lstm(x)[0][:, -1])
        return scores[:, 0]


class Cnn(nn.Module):
    """One-dimensional convolutions over the counts of a window."""

    def __init__(self, inputs: Tensor, sizes: Sizes) -> None:
        super().__init__()
        _, length, channels = inputs.shape
        self.convolve = nn.Sequential()
        for wider, kernel in zip(sizes.channels, _KERNELS, strict=True):
            self.convolve.extend([nn.Conv1d(channels, wider, kernel), nn.ReLU()])
            channels, length = wider, length - kernel + 1
        self.head = nn.Linear(length * channels, 1)

    def forward(self, x: Tensor) -> Tensor:
        scores: Tensor = self.head(self.convolve(x.transpose(1, 2)).transpose(1, 2).flatten(1))
        return scores[:, 0]


_NETWORKS = {"mlp": (Mlp, summary), "lstm": (Lstm, sequence), "cnn": (Cnn, sequence)}


def recall_weighted_loss(scores: Tensor, labels: Tensor) -> Tensor:
    """Cross-entropy with positives weighted, less recall. Recall counts each positive by its
    predicted probability, not as found or missed, which gives it a gradient."""
    entropy = nn.functional.binary_cross_entropy_with_logits(
        scores, labels, pos_weight=torch.tensor(POSITIVE_WEIGHT)
    )
    recall = (torch.sigmoid(scores) * labels).sum() / labels.sum().clamp(min=1)
    return entropy - RECALL_WEIGHT * recall


class NetworkTrainer:
    """A network, with the scaling of its inputs."""

    def __init__(self, spec: ForecasterSpec, counts: Matrix) -> None:
        torch.manual_seed(spec.seed)
        self._spec = spec
        self._sizes = PAPER if spec.paper_sizes else SMALL
        build, self._encode = _NETWORKS[spec.model]
        self._centre, self._scale = scaling(self._encode(counts))
        self.network: nn.Module = build(self.inputs(counts[:1]), self._sizes)

    def inputs(self, counts: Matrix) -> Tensor:
        return torch.from_numpy((self._encode(counts) - self._centre) / self._scale)

    def fit(self, train: LabelledWindows, check: LabelledWindows, progress: Progress) -> None:
        """Keep the weights of the epoch that did best on `check`."""
        optimiser = torch.optim.Adam(self.network.parameters(), self._sizes.learning_rate)
        inputs, labels = self.inputs(train.counts), torch.from_numpy(train.labels).float()
        best_loss, best_epoch, best = math.inf, 0, copy.deepcopy(self.network)
        for epoch in range(self._spec.epochs):
            self.network.train()
            batches = torch.randperm(len(labels)).split(self._sizes.batch)  # type: ignore[no-untyped-call]
            for done, rows in enumerate(batches):
                optimiser.zero_grad()
                torch.autograd.backward(
                    recall_weighted_loss(self.network(inputs[rows]), labels[rows])
                )
                nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
                optimiser.step()
                progress((epoch + done / len(batches)) / self._spec.epochs)
            truth = torch.from_numpy(check.labels).float()
            loss = float(recall_weighted_loss(self.scores(check.counts), truth))
            if loss < best_loss:
                best_loss, best_epoch, best = loss, epoch, copy.deepcopy(self.network)
            elif epoch - best_epoch >= _EARLY_STOPPING_EPOCHS:
                break
        self.network = best

    def scores(self, counts: Matrix) -> Tensor:
        self.network.eval()
        with torch.no_grad():
            parts = torch.split(self.inputs(counts), _CHECK_ROWS)
            return torch.cat([self.network(part) for part in parts])

    def export(self) -> Arrays:
        layers: dict[str, list[tuple[Tensor, Tensor | None]]] = {}
        for module in self.network.modules():
            if isinstance(module, nn.Linear | nn.Conv1d):
                kind = "dense" if isinstance(module, nn.Linear) else "conv"
                layers.setdefault(kind, []).append((module.weight.flatten(1), module.bias))
            elif isinstance(module, nn.LSTM):
                layers["lstm"] = [
                    (torch.hstack([from_input, from_state]), input_bias + state_bias)
                    for from_input, from_state, input_bias, state_bias in module.all_weights
                ]
        weights = {"centre": self._centre, "scale": self._scale}
        for kind, pairs in layers.items():
            for depth, (matrix, bias) in enumerate(pairs):
                assert bias is not None
                weights[f"{kind}{depth}"] = np.ascontiguousarray(matrix.detach().numpy().T)
                weights[f"{kind}{depth}.bias"] = bias.detach().numpy()
        return weights


def fit(
    spec: ForecasterSpec, train: LabelledWindows, check: LabelledWindows, progress: Progress
) -> Arrays:
    trainer = NetworkTrainer(spec, train.counts)
    trainer.fit(train, check, progress)
    return trainer.export()
