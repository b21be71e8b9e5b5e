"""What a folder keeps of each file that it has examined, so that loading it again is quick."""

import pickle
import threading
import zlib
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

from hotset_core.sizes import MIB
from hotset_store.model.inputs import Input
from hotset_store.model.interface import Footprint, Kind

if TYPE_CHECKING:
    from hotset_store.pickled.fields import Signature
    from hotset_store.pickled.model import PickledModel

_MAX_BYTES = 8 * MIB
_ENTRY_BYTES = 1024
_MAX_SHARED_BYTES = 2048


class Remembered(NamedTuple):
    """What examining an estimator found."""

    packed_signature: bytes
    size: tuple[int, int]

    @classmethod
    def of(cls, model: "PickledModel") -> "Remembered":
        # These differ from model to model, and only examining and packing read them.
        fields = [replace(field, span=None, scaling=None) for field in model.signature.fields]
        signature = replace(model.signature, fields=fields)
        return cls(zlib.compress(pickle.dumps(signature)), model.size)

    def columns(self) -> tuple["Signature", list[Input]]:
        """The signature and its inputs, which other models may share."""
        is_small = len(self.packed_signature) <= _MAX_SHARED_BYTES
        return (_unpack_shared if is_small else _unpack)(self.packed_signature)


def _unpack(packed: bytes) -> tuple["Signature", list[Input]]:
    signature: Signature = pickle.loads(zlib.decompress(packed))
    return signature, [field.as_input() for field in signature.used]


# A folder's models often take the same columns, and unpacking those is much of a small load.
_unpack_shared = lru_cache(maxsize=4)(_unpack)


class Facts(NamedTuple):
    """What is known of one state of one file."""

    kind: Kind
    footprint: Footprint
    pickle_path: str = ""
    remembered: Remembered | None = None

    @property
    def nbytes(self) -> int:
        return _ENTRY_BYTES + (len(self.remembered.packed_signature) if self.remembered else 0)


class FileFacts:
    """A bounded table of facts by file and stamp, which forgets the least recently used."""

    def __init__(self) -> None:
        self._entries: OrderedDict[str, tuple[Hashable, Facts]] = OrderedDict()
        self._nbytes = 0
        self._lock = threading.Lock()

    def get(self, file: str, stamp: Hashable) -> Facts | None:
        with self._lock:
            known, facts = self._entries.get(file, (None, None))
            if facts is None or known != stamp:
                return None
            self._entries.move_to_end(file)
            return facts

    def put(self, file: str, stamp: Hashable, facts: Facts) -> None:
        with self._lock:
            if old := self._entries.pop(file, None):
                self._nbytes -= old[1].nbytes
            self._entries[file] = stamp, facts
            self._nbytes += facts.nbytes
            while self._nbytes > _MAX_BYTES:
                self._nbytes -= self._entries.popitem(last=False)[1][1].nbytes
