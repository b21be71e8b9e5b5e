"""A packed model in memory: its body, and what encodes rows for it."""

import math
from collections.abc import Mapping

import numpy as np

from hotset_core.batch import Batch, Rows, Value, Warnings
from hotset_core.errors import DataLossError, InvalidArgumentError
from hotset_core.schema import Feature
from hotset_store.model.encoding import NOT_FINITE, encoding_bytes, flags_among
from hotset_store.model.envelope import Envelope
from hotset_store.model.interface import Estimates, Explanation, Footprint, Shared
from hotset_store.packed import kernel, layout
from hotset_store.packed.encoder import Encoder
from hotset_store.packed.explanations import in_target_units

_OBJECT_BYTES = 768
_PAGE = 4096
_CHECKING_BYTES = 2**17
_CALL_SECONDS, _STEP_SECONDS = (1e-3, 3e-8) if kernel.NAME == "numpy" else (2e-6, 3e-9)


class PackedModel:
    """A loaded packed model: it encodes rows and has the kernel score them."""

    __slots__ = ("_encoder", "_scorer", "nbytes", "row_seconds", "shared")

    def __init__(self, data: bytes, envelope: Envelope, body: bytes | None = None) -> None:
        """Check a file and keep its body. If that is given, `data` need not go past the header."""
        header = envelope.header_text(data)
        if body is None:
            body = data[envelope.body_start : envelope.appendix_start]
        envelope.check_body(body)
        try:
            self._scorer = scorer = kernel.open_scorer(body)
        except ValueError as error:
            raise DataLossError(str(error)) from None
        self._encoder = encoder = Encoder(header, scorer.bounds)
        self.shared: Shared = encoder.shared
        if scorer.features != len(encoder.shared.inputs):
            raise DataLossError("its header and its body differ on the number of features")
        self.nbytes = _OBJECT_BYTES + _allocated(len(body)) + encoder.nbytes
        self.row_seconds = _CALL_SECONDS + _STEP_SECONDS * scorer.steps

    @property
    def features(self) -> tuple[Feature, ...]:
        return self._encoder.shared.features

    @property
    def is_copied(self) -> bool:
        """Whether other segments were given this same file."""
        return self._encoder.shared.copied

    def scratch_bytes(self, rows: int) -> int:
        inputs = self._encoder.shared.inputs
        return encoding_bytes(inputs, rows) + 40 * rows + self._scorer.scratch_bytes

    def predict_row(
        self, key: str, features: Mapping[str, Value]
    ) -> tuple[float, float, float, Warnings]:
        row, warnings = self._encoder.row(key, features)
        value, low, high = self._scorer.score_row(row)
        if not math.isfinite(value):
            raise InvalidArgumentError(NOT_FINITE)
        return value, low, high, warnings

    def predict(self, batch: Batch, rows: Rows) -> Estimates:
        matrix, errors, unseen, flags = self._encoder.batch(batch, rows)
        results = np.empty((3, len(rows)))
        if self._scorer.score(matrix, results) or errors:
            overflowed = ~np.isfinite(results[0])
            for failed, _ in errors:
                overflowed[failed], results[:, failed] = False, np.nan
            if overflowed.any():
                errors.append((np.flatnonzero(overflowed), NOT_FINITE))
                results[:, overflowed] = np.nan
                flags = flags_among(flags, ~overflowed)
        return Estimates(results[0], results[1], results[2], errors, unseen, flags)

    def explain(self, batch: Batch, rows: Rows) -> Explanation:
        raise InvalidArgumentError("this model was loaded without what explaining it takes")


class ExplainingModel(PackedModel):
    """A packed model that also holds its file's appendix, and so can explain its prices."""

    __slots__ = ("_explainer", "_link", "_refusal")

    def __init__(self, start: bytes, envelope: Envelope, body: bytes, appendix: bytes) -> None:
        super().__init__(start, envelope, body)
        envelope.check_appendix(appendix)
        head = np.frombuffer(body, layout.HEAD, 1)[0]
        self._link = layout.Link(head["link"])
        self._explainer: kernel.Explainer | None = None
        self._refusal = "its file does not record how many training rows reached each leaf"
        if envelope.version == 1:
            self._refusal = "it was published in model format 1; train or import it again"
        elif appendix or not head["trees"]:
            try:
                explainer = kernel.open_explainer(body, appendix)
            except ValueError as error:
                raise DataLossError(str(error)) from None
            if explainer.depth <= layout.MAX_EXPLAINED_DEPTH:
                self._explainer = explainer
            self._refusal = f"it has a tree more than {layout.MAX_EXPLAINED_DEPTH} splits deep"
        self.nbytes += _OBJECT_BYTES + _allocated(len(appendix))

    def scratch_bytes(self, rows: int) -> int:
        own = 0 if self._explainer is None else self._explainer.scratch_bytes
        row_bytes = 16 * len(self._encoder.shared.inputs) + 64
        return super().scratch_bytes(rows) + own + rows * row_bytes

    def explain(self, batch: Batch, rows: Rows) -> Explanation:
        if self._explainer is None:
            raise InvalidArgumentError(f"this model cannot be explained: {self._refusal}")
        matrix, errors, *_ = self._encoder.batch(batch, rows)
        amounts = np.empty_like(matrix)
        base = self._explainer.explain(matrix, amounts)
        for failed, _ in errors:
            amounts[:, failed] = np.nan
        return in_target_units(self._link, base, amounts, self._encoder.shared.inputs)


def _allocated(size: int) -> int:
    """A large allocation is rounded up to whole pages."""
    return size + min(size // 16, _PAGE)


def footprint_of(model: PackedModel, envelope: Envelope) -> Footprint:
    resident = model.nbytes + model.shared.nbytes
    # Beside the body: the header as text and as JSON, and the NumPy path's checks.
    return Footprint(resident, resident + 24 * envelope.body_start + _CHECKING_BYTES)


def explaining(footprint: Footprint, file_size: int) -> Footprint:
    """A bound on the footprint of a model that is loaded to explain."""
    # The appendix has 4 bytes for each leaf of 8 or more, and 8 for each term of 24 or more.
    extra = _OBJECT_BYTES + _allocated(file_size // 3)
    # Checking a tree takes up to 256 bytes for each of its leaves.
    checking = min(32 * file_size, 256 * (layout.MAX_SPLITS + 1))
    resident, peak = footprint.resident + extra, footprint.peak + extra + checking
    return footprint._replace(resident=resident, peak=peak)
