"""The part of a packed model that encodes rows, which models with the same inputs share."""

from weakref import WeakValueDictionary

from hotset_store.model.envelope import parse_header
from hotset_store.model.inputs import features_of, inputs_from_json

_OBJECT_BYTES = 1024
_FEATURE_BYTES = 128


class Encoder:
    """The inputs that a header lists. It lives as long as any model that has this header."""

    __slots__ = ("__weakref__", "features", "inputs", "nbytes")

    def __init__(self, header: bytes) -> None:
        self.inputs = inputs_from_json(parse_header(header).get("features"))
        self.features = features_of(self.inputs)
        own = sum(wanted.nbytes + _FEATURE_BYTES for wanted in self.inputs)
        self.nbytes = _OBJECT_BYTES + len(header) + own


_in_use: WeakValueDictionary[bytes, Encoder] = WeakValueDictionary()


def encoder_for(header: bytes) -> Encoder:
    return _in_use.get(header) or _in_use.setdefault(header, Encoder(header))
