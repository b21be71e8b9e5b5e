"""A trained forecaster, and its file."""

import math
from dataclasses import asdict
from typing import Any, Self

import numpy as np

from hotset_core.batch import Floats
from hotset_core.sizes import MIB
from hotset_server.forecast import archive
from hotset_server.forecast.scorers import SCORERS, sigmoid
from hotset_server.forecast.window import ForecastWindow, Matrix

SCRATCH_BYTES = 2 * MIB
"""The most working memory that scoring takes, however many windows there are."""

_KIND = "forecaster"
_BYTES_PER_NUMBER = 24  # A layer's float32 output, and the temporaries that make it.


class Forecaster:
    """A trained classifier that gives a key's chance of a request from its recent counts.

    Immutable, so any thread may use one.

    `calibration` is the slope and intercept that turn the model's own log-odds into true ones.
    `trained_until` is the end of the last bucket that it learned from, on its log's clock.
    """

    def __init__(
        self,
        model: str,
        window: ForecastWindow,
        weights: archive.Arrays,
        calibration: tuple[float, float] = (1.0, 0.0),
        trained_until: float = 0.0,
    ) -> None:
        self.model, self.window, self.weights = model, window, weights
        self.calibration, self.trained_until = calibration, trained_until
        self._scorer = SCORERS[model](weights)
        width = self._scorer.width(window.history) + 3 * window.history
        self._chunk = max(1, SCRATCH_BYTES // (_BYTES_PER_NUMBER * width))

    @property
    def nbytes(self) -> int:
        # Packed trees are held twice: as they were stored, and loaded.
        copies = 2 if "packed" in self.weights else 1
        return copies * sum(array.nbytes for array in self.weights.values())

    def scores(self, counts: Matrix) -> Floats:
        """The model's own log-odds for each window. Above zero, it says "will be requested"."""
        scores = np.empty(len(counts))
        for start in range(0, len(counts), self._chunk):
            rows = slice(start, start + self._chunk)
            scores[rows] = self._scorer(counts[rows])
        return scores

    def chances(self, counts: Matrix) -> Floats:
        """For each window, the probability of a request within the horizon."""
        slope, intercept = self.calibration
        return sigmoid(slope * self.scores(counts) + intercept)

    def dumps(self) -> bytes:
        header = {
            "model": self.model,
            "window": asdict(self.window),
            "calibration": self.calibration,
            "trained_until": self.trained_until,
        }
        return archive.pack(_KIND, header, self.weights)

    @classmethod
    def load(cls, path: str) -> Self:
        """Raises DataLossError unless the file is whole and its model runs."""
        return archive.unpack(path, _KIND, cls._build)

    @classmethod
    def _build(cls, header: dict[str, Any], weights: archive.Arrays) -> Self:
        slope, intercept = map(float, header["calibration"])
        window = ForecastWindow(**header["window"])
        until = float(header["trained_until"])
        forecaster = cls(header["model"], window, weights, (slope, intercept), until)
        with np.errstate(all="ignore"):
            (chance,) = forecaster.chances(np.ones((1, window.history), np.float32))
        if math.isnan(chance):
            raise ValueError("its model gives no number")
        return forecaster
