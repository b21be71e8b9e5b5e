"""A pickled dict, list or tuple that holds one estimator beside notes on it."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from hotset_core.errors import InvalidArgumentError, quoted

_TRANSFORMS = re.compile(r"(?:^|[^a-z])(log|log1p|transform|scal|encod|mapping|impute|fill)", re.I)
_FEATURES = re.compile(r"feature|column|cols", re.I)
_USE_PUBLISH = "put what belongs together in one Pipeline, or pass the estimator to hotset.publish"


class Unbundled(NamedTuple):
    """The estimator that a file holds, and what else the file said."""

    estimator: Any
    names: list[list[str]]
    """The lists of features in the bundle."""
    warning: str


def unbundle(held: Any, *, transformed: bool = False) -> Unbundled:
    """Raises InvalidArgumentError if the rest of a bundle may be needed to get a price.

    `transformed` means that the user has said how the target was transformed.
    """
    if not isinstance(held, Mapping | list | tuple) or _predicts(held):
        return Unbundled(held, [], "")
    entries = dict(held.items() if isinstance(held, Mapping) else enumerate(held))
    estimators = [key for key, value in entries.items() if _predicts(value)]
    if not estimators:
        return Unbundled(held, [], "")
    if len(estimators) > 1:
        raise InvalidArgumentError(
            f"it holds {len(estimators)} estimators ({_listed(estimators)}); save each to a file "
            "of its own, or pass each to hotset.publish"
        )
    estimator = entries.pop(estimators[0])
    if needed := [key for key, value in entries.items() if _may_be_needed(key, value, transformed)]:
        raise InvalidArgumentError(
            f"it holds an estimator ({_listed(estimators)}) beside {_listed(needed)}, which its "
            f"predictions may need; {_USE_PUBLISH}"
        )
    names = [
        list(value)
        for key, value in entries.items()
        if _is_texts(value) and (isinstance(key, int) or _FEATURES.search(str(key)))
    ]
    warning = f"of its bundle only {_listed(estimators)} is served, not {_listed(list(entries))}"
    return Unbundled(estimator, names, warning if len(entries) > len(names) else "")


def _predicts(value: object) -> bool:
    return callable(getattr(value, "predict", None))


def _is_texts(value: Any) -> bool:
    listed = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    return listed and all(isinstance(item, str) for item in value)


def _may_be_needed(key: object, value: Any, transformed: bool) -> bool:
    """Code, fitted steps and arrays of numbers may; so may a setting such as `log_target`."""
    if value is None or value is False:
        return False
    words = f"{key} {value if isinstance(value, str) and len(value) < 24 else ''}"
    about_target = transformed and isinstance(value, bool | str)
    if _TRANSFORMS.search(words) and not about_target:
        return True
    return any(
        callable(part)
        or hasattr(part, "transform")
        or (isinstance(part, np.ndarray) and part.dtype.kind == "f")
        for part in _leaves(value)
        if not _is_texts(part)
    )


def _leaves(value: Any, depth: int = 4) -> Iterator[Any]:
    if isinstance(value, Mapping | list | tuple) and depth:
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _leaves(item, depth - 1)
    else:
        yield value


def _listed(keys: list[Any]) -> str:
    shown = [quoted(key) if isinstance(key, str) else f"item {key}" for key in keys[:4]]
    return ", ".join(shown) + (" and more" if keys[4:] else "")
