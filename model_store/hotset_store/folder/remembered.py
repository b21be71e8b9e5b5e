"""What a folder keeps of each file that it has examined, so that loading it again is quick."""

import pickle
import threading
import zlib
from collections import OrderedDict
from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

from hotset_core.sizes import MIB
from hotset_store.model.interface import Footprint, Kind

if TYPE_CHECKING:
    from hotset_store.pickled.fields import Signature
    from hotset_store.pickled.model import PickledModel

_MAX_BYTES = 8 * MIB
_ENTRY_BYTES = 1024


class Remembered(NamedTuple):
    """What examining an estimator found."""

    packed_signature: bytes
    nbytes: int
    width: int

    @classmethod
    def of(cls, model: "PickledModel") -> "Remembered":
        return cls(zlib.compress(pickle.dumps(model.signature)), *model.size)

    def signature(self) -> "Signature":
        signature: Signature = pickle.loads(zlib.decompress(self.packed_signature))
        return signature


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
