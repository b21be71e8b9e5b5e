"""Encodes rows for a packed model, in the kernel where it can.

The models of one training run have the same inputs, but each lists only the labels that it was
fitted on. So the kernel lifts the labels out of a header into a compact table, and what is left
is parsed once and shared. Without the kernel, only models whose whole headers match share.
"""

import struct
from collections import deque
from collections.abc import Mapping
from functools import partial
from itertools import count
from json.encoder import encode_basestring_ascii
from weakref import WeakValueDictionary

import numpy as np

from hotset_core.batch import NO_WARNINGS, WARNING_KINDS, Batch, Floats, Rows, Value, Warnings
from hotset_store.model import encoding
from hotset_store.model.envelope import parse_header
from hotset_store.model.inputs import Input, features_of, inputs_from_json
from hotset_store.model.spellings import SPECIAL_WORDS
from hotset_store.packed import kernel
from hotset_store.packed.codes import FoldedCodes, StoredCodes

# `encode.h` declares the same record and flags.
_RULE = struct.Struct("=diiQ")
_READ_AS_SENT, _FOLDED, _TAKES_NULL, _TAKES_UNSEEN, _MAY_BE_ABSENT = 8, 16, 32, 64, 128
_SPECIAL = "".join(map(encode_basestring_ascii, sorted(SPECIAL_WORDS))).encode()

_OBJECT_BYTES = 1024
_INPUT_BYTES = 192
_FOLDED_TABLE_BYTES = 512


class SharedEncoder:
    """The inputs that a header lists. Every loaded model with that header holds it."""

    __slots__ = ("__weakref__", "copied", "exact", "features", "inputs", "lists", "nbytes", "plan")

    def __init__(self, header: bytes) -> None:
        fields = parse_header(header)
        self.copied = fields.get("copied") is True
        self.inputs = inputs = inputs_from_json(fields.get("features"))
        self.features = features_of(inputs)
        categories = (index for index, wanted in enumerate(inputs) if wanted.codes is not None)
        self.lists = dict(zip(categories, count(), strict=False))
        """For each category, the number of its list of labels."""
        self.exact = sum(wanted.match == "exact" for wanted in inputs)
        rules = b"".join(_rule(wanted, self.lists.get(i, -1)) for i, wanted in enumerate(inputs))
        self.plan = rules, tuple(wanted.sent_as for wanted in inputs), _SPECIAL
        """The inputs as the kernel reads them."""
        own = sum(wanted.nbytes + _INPUT_BYTES for wanted in inputs)
        self.nbytes = _OBJECT_BYTES + len(header) + own


def _rule(wanted: Input, labels: int) -> bytes:
    as_sent = wanted.keeps_numbers if wanted.codes is None else wanted.derivation is None
    flags = (
        sum(1 << WARNING_KINDS.index(kind) for kind in encoding.warning_kinds(wanted))
        | _READ_AS_SENT * as_sent
        | _FOLDED * (wanted.match == "folded")
        | _TAKES_NULL * wanted.takes_null
        | _TAKES_UNSEEN * wanted.takes_unseen
        | _MAY_BE_ABSENT * wanted.optional
    )
    key_part = -1 if wanted.key_part is None else min(wanted.key_part, 2**31 - 1)
    return _RULE.pack(wanted.largest, labels, key_part, flags)


_in_use: WeakValueDictionary[bytes, SharedEncoder] = WeakValueDictionary()
# A few small ones outlive their models, since a tight cache may evict every model of a kind.
_recent: deque[SharedEncoder] = deque(maxlen=4)
_MAX_RECENT_BYTES = 2**15


def _shared(header: bytes) -> SharedEncoder:
    if (shared := _in_use.get(header)) is None:
        shared = _in_use.setdefault(header, SharedEncoder(header))
        if shared.nbytes <= _MAX_RECENT_BYTES:
            _recent.append(shared)
    return shared


class Encoder:
    """One model's encoder: the shared one, with that model's own labels and ranges."""

    __slots__ = ("_bounds", "_labels", "_loosened", "nbytes", "shared")

    def __init__(self, header: bytes, bounds: bytes) -> None:
        self._bounds = bounds
        self._labels: kernel.Labels | None = None
        self._loosened: dict[int, FoldedCodes] | None = None
        self.nbytes = len(bounds)
        if split := kernel.split_header(header):
            rest, labels = split
            lists, nbytes = labels.sizes
            self.shared = shared = _shared(rest)
            if lists == len(shared.lists):  # Else something other than a feature has "labels".
                self._labels = labels
                self.nbytes += nbytes
                if shared.exact:  # Room for `_find_loosely`'s tables, and for making them.
                    self.nbytes += _FOLDED_TABLE_BYTES * shared.exact + 3 * nbytes
                return
        self.shared = _shared(header)

    def row(self, key: str, features: Mapping[str, Value]) -> tuple[list[float], Warnings]:
        if (labels := self._labels) is not None and (
            found := labels.encode_row(self.shared.plan, self._encode, self._bounds, key, features)
        ):
            row, names = found
            return row, NO_WARNINGS if names is None else tuple.__new__(Warnings, names)
        return encoding.encode_row(self._inputs(), key, features, self._ranges())

    def batch(self, batch: Batch, rows: Rows) -> encoding.Encoded:
        inputs, encode_cells = self._inputs(), None
        if self._labels is not None:
            encode_cells = partial(
                self._labels.encode_cells,
                self.shared.plan,
                lambda index, value: encoding.encode_or_infinite(inputs[index], value),
            )
        return encoding.encode_batch(inputs, batch, rows, self._ranges(), encode_cells)

    def _encode(self, index: int, value: Value) -> float:
        return encoding.encode_or_infinite(self._input(index), value)

    def _ranges(self) -> Floats | None:
        return np.frombuffer(self._bounds).reshape(-1, 3)[:, :2] if self._bounds else None

    def _inputs(self) -> list[Input]:
        return [*map(self._input, range(len(self.shared.inputs)))]

    def _input(self, index: int) -> Input:
        """That input with this model's labels."""
        wanted = self.shared.inputs[index]
        if self._labels is None or wanted.codes is None:
            return wanted
        codes = StoredCodes(self._labels, self.shared.lists[index])
        loose = partial(self._find_loosely, index, codes) if wanted.match == "exact" else None
        return wanted.with_codes(codes, loose)

    def _find_loosely(self, index: int, codes: StoredCodes, folded: str) -> int | None:
        """Few callers need this table, so it is made when one first does."""
        if self._loosened is None:
            self._loosened = {}
        if index not in self._loosened:
            self._loosened[index] = FoldedCodes(codes)
        return self._loosened[index].get(folded)
