"""Labels that the compiled kernel holds, in the forms that an Input looks values up in."""

import json
from array import array
from collections.abc import Iterator, Mapping
from json.encoder import encode_basestring_ascii
from typing import Any

from hotset_core.schema import fold_category
from hotset_store.model.inputs import FIRST_LABEL, UNSEEN
from hotset_store.packed import kernel


class StoredCodes(Mapping[str, int]):
    """The code of each label in one of a model's lists."""

    __slots__ = ("_labels", "_list")

    def __init__(self, labels: kernel.Labels, number: int) -> None:
        self._labels, self._list = labels, number

    def get(self, label: str, default: Any = None) -> Any:
        return self._labels.find(self._list, encode_basestring_ascii(label)) or default

    def __getitem__(self, label: str) -> int:
        code: int | None = self.get(label)
        if code is None:
            raise KeyError(label)
        return code

    def __iter__(self) -> Iterator[str]:
        place = 0
        while label := self._labels.label(self._list, place):
            yield json.loads(label)
            place += 1

    def __len__(self) -> int:
        return sum(1 for _ in self)


class FoldedCodes:
    """The same by folded label. A spelling that two labels share is unseen."""

    __slots__ = ("_codes", "_places")

    def __init__(self, codes: StoredCodes) -> None:
        listed, count = bytearray(), 0
        for label in codes:
            count += 1
            listed += b"%s," % encode_basestring_ascii(fold_category(label)).encode()
        split = kernel.split_header(b'"labels":[%s]' % listed[:-1])
        assert split is not None
        self._places = StoredCodes(split[1], 0)
        self._codes = array("I", range(FIRST_LABEL + count))
        # Of labels that are equal, the kernel finds the last.
        for code, folded in enumerate(self._places, FIRST_LABEL):
            if (last := self._places[folded]) != code:
                self._codes[last] = UNSEEN

    def get(self, folded: str) -> int | None:
        return self._codes[self._places.get(folded, 0)] or None
