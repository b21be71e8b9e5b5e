"""Measures a loaded estimator, by visiting all that pickling it would."""

import pickle
import sys
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from hotset_store.pickled.sklearn_internals import class_of

_ALLOCATOR_BYTES = 24
_WIDTHS = ("n_features_in_", "n_estimators")
_TRAINING_ROWS = ("X_fit_", "X_train_")


class ObjectSize(NamedTuple):
    """The memory that a loaded estimator holds, and how wide its rows become."""

    nbytes: int
    """All but what LightGBM holds outside Python, which `scan_pickle` counts."""
    width: int
    """The most numbers that any step is likely to make from one row."""
    parts: list[Any]
    """Every object that has attributes."""


def measure_object(estimator: object) -> ObjectSize:
    counter = _Counter()
    counter.dump(estimator)
    widths = [0]
    for part in counter.parts:
        attributes = vars(part)
        widths += [attributes[name] for name in _WIDTHS if isinstance(attributes.get(name), int)]
        widths += [np.shape(attributes[name])[0] for name in _TRAINING_ROWS if name in attributes]
        if isinstance(attributes.get("n_samples_fit_"), int):
            widths.append(_search_width(attributes))
    return ObjectSize(counter.nbytes, max(widths), counter.parts)


def _search_width(neighbours: dict[str, Any]) -> int:
    """A tree is searched in place, and the usual metrics in chunks; others copy the samples."""
    samples: int = neighbours["n_samples_fit_"]
    if neighbours.get("_fit_method") in ("kd_tree", "ball_tree"):
        return 0
    if neighbours.get("effective_metric_") in ("euclidean", "manhattan", "minkowski"):
        return samples // 4
    return samples * (2 + int(neighbours.get("n_features_in_", 0))) // 2


class _NullWriter:
    def write(self, data: bytes, /) -> None:
        pass


class _Counter(pickle.Pickler):
    """An extension type shows its memory to nothing but pickle, so pickle does the walking."""

    def __init__(self) -> None:
        super().__init__(_NullWriter(), pickle.HIGHEST_PROTOCOL)
        self.nbytes = 0
        self.parts: list[Any] = []
        self._seen: dict[int, object] = {}

    def persistent_id(self, item: Any) -> object:
        """None has pickle look inside the item; anything else is visited in its place."""
        if isinstance(item, type | FunctionType | ModuleType) or id(item) in self._seen:
            return ()
        self._seen[id(item)] = item
        self.nbytes += _ALLOCATOR_BYTES + sys.getsizeof(item)
        if isinstance(item, np.ndarray):
            self.nbytes += 0 if item.flags.owndata else item.nbytes
            return item.tolist() if item.dtype.hasobject else ()
        if isinstance(item, str | bytes | bytearray):
            return ()
        if class_of(item) == "lightgbm.Booster":
            return [value for name, value in vars(item).items() if "handle" not in name]
        if hasattr(item, "__dict__"):
            self.parts.append(item)
        return None
