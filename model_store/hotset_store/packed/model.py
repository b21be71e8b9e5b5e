"""A packed model in memory: the bytes of its file, and what encodes rows for them."""

import math
from collections.abc import Mapping

import numpy as np

from hotset_core.batch import Batch, Rows, Value
from hotset_core.errors import DataLossError, InvalidArgumentError
from hotset_core.schema import Feature
from hotset_store.model.encoding import NOT_FINITE, encode_batch, encode_row, encoding_bytes
from hotset_store.model.envelope import Envelope
from hotset_store.model.inputs import inputs_from_json
from hotset_store.model.interface import Estimates, Footprint
from hotset_store.packed import kernel

_OBJECT_BYTES = 1024
_PAGE = 4096
_CHECKING_BYTES = 2**17
_CALL_SECONDS, _STEP_SECONDS = (1e-3, 3e-8) if kernel.NAME == "numpy" else (5e-6, 3e-9)


class PackedModel:
    """A loaded packed model: it encodes rows and has the kernel score them."""

    __slots__ = ("_inputs", "_scorer", "nbytes", "row_seconds")

    def __init__(self, data: bytes, envelope: Envelope) -> None:
        """Check a whole file, and keep it."""
        self._inputs = inputs_from_json(envelope.header(data).get("features"))
        try:
            self._scorer = kernel.open_body(envelope.body(data))
        except ValueError as error:
            raise DataLossError(str(error)) from None
        if self._scorer.features != len(self._inputs):
            raise DataLossError("its header and its body differ on the number of features")
        # A large allocation is rounded up to whole pages.
        held = len(data) + min(len(data) // 16, _PAGE) + _OBJECT_BYTES
        self.nbytes = held + sum([wanted.nbytes for wanted in self._inputs])
        self.row_seconds = _CALL_SECONDS + _STEP_SECONDS * self._scorer.steps

    @property
    def features(self) -> tuple[Feature, ...]:
        return tuple(wanted.feature for wanted in self._inputs)

    def scratch_bytes(self, rows: int) -> int:
        return encoding_bytes(self._inputs, rows) + 40 * rows + self._scorer.scratch_bytes

    def predict_row(
        self, key: str, features: Mapping[str, Value]
    ) -> tuple[float, float, float, tuple[str, ...]]:
        row, unseen = encode_row(self._inputs, key, features)
        value, low, high = self._scorer.score_row(row)
        if not math.isfinite(value):
            raise InvalidArgumentError(NOT_FINITE)
        return value, low, high, unseen

    def predict(self, batch: Batch, rows: Rows) -> Estimates:
        matrix, errors, unseen = encode_batch(self._inputs, batch, rows)
        results = np.empty((3, len(rows)))
        if self._scorer.score(matrix, results) or errors:
            overflowed = ~np.isfinite(results[0])
            for failed, _ in errors:
                overflowed[failed], results[:, failed] = False, np.nan
            if overflowed.any():
                errors.append((np.flatnonzero(overflowed), NOT_FINITE))
                results[:, overflowed] = np.nan
        return Estimates(results[0], results[1], results[2], errors, unseen)


def footprint_of(data: bytes) -> Footprint:
    envelope = Envelope.of(data, len(data))
    resident = PackedModel(data, envelope).nbytes
    # Beside the file itself: its header as text and as JSON, and the NumPy path's checks.
    return Footprint(resident, resident + 24 * envelope.body_start + _CHECKING_BYTES)
