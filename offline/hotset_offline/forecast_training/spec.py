"""What to train, and what every way of training shares."""

from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.util import find_spec

import numpy as np

from hotset_core.errors import InvalidArgumentError
from hotset_server.forecast.window import ForecastWindow, Matrix

Progress = Callable[[float], None]
"""Told the share of the work that is done."""

NEURAL = ("mlp", "lstm", "cnn")
NEEDS_TORCH = "PyTorch, which comes with the neural extra: pip install 'hotset[neural]'"


@dataclass(frozen=True, slots=True)
class ForecasterSpec:
    """The model family, window and training settings of a forecaster."""

    model: str = "lightgbm"
    window: ForecastWindow = field(default_factory=ForecastWindow)
    max_examples: int = 100_000
    epochs: int = 10
    paper_sizes: bool = False
    seed: int = 0


def can_train(model: str) -> bool:
    return model not in NEURAL or find_spec("torch") is not None


def require(model: str) -> None:
    if not can_train(model):
        raise InvalidArgumentError(f"the {model} model needs {NEEDS_TORCH}")


def scaling(inputs: Matrix) -> tuple[Matrix, Matrix]:
    """The centre and scale of each feature or channel, which is the last axis."""
    flat = inputs.reshape(-1, inputs.shape[-1])
    centre, spread = flat.mean(axis=0, dtype=np.float64), flat.std(axis=0, dtype=np.float64)
    # What hardly varied in training, such as gaps in a whole log, must not be blown up later.
    return centre.astype(np.float32), np.maximum(spread, 0.25).astype(np.float32)
