"""Loads a model once, however many segments have a copy of its file.

`hotset train` gives the global model to each segment where it beats the segment's own, and marks
the file as copied. Other files are never compared, since that would slow every load.
"""

from collections.abc import Callable
from weakref import WeakValueDictionary

from hotset_store.model.envelope import Envelope
from hotset_store.packed.model import PackedModel

_COPY_BYTES = 256
_ORIGINAL_BYTES = 1024


class _Original:
    """The one loaded model that the copies of a file share, encoder and all."""

    __slots__ = ("__weakref__", "model", "nbytes")

    def __init__(self, model: PackedModel) -> None:
        self.model = model
        self.nbytes = _ORIGINAL_BYTES + model.nbytes + model.shared.nbytes


class _Copy(PackedModel):
    """One segment's handle on an original. All its memory is `shared`, and so counted once."""

    __slots__ = ()

    def __init__(self, original: _Original) -> None:
        model = original.model
        self._encoder, self._scorer = model._encoder, model._scorer
        self.nbytes, self.shared, self.row_seconds = _COPY_BYTES, original, model.row_seconds


# An envelope has the checksum of each part, so it stands for the whole file.
_originals: WeakValueDictionary[Envelope, _Original] = WeakValueDictionary()


def open_packed(envelope: Envelope, read: Callable[[], tuple[bytes, bytes]]) -> PackedModel:
    """`read` gives the file up to its body, and the body. It is not called for a loaded copy."""
    if original := _originals.get(envelope):
        return _Copy(original)
    start, body = read()
    model = PackedModel(start, envelope, body)
    return _Copy(_originals.setdefault(envelope, _Original(model))) if model.is_copied else model
