"""scikit-learn's encoders. What one refuses is found by trial, so here it may take any value."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hotset_store.convert.folding import FoldedColumn

_NAN = object()
"""Stands for NaN as a key, since NaN is not equal to itself."""


def one_hot(encoder: Any, columns: Sequence[FoldedColumn]) -> list[FoldedColumn]:
    made = []
    for index, column in enumerate(columns):
        categories = _categories(encoder, index)
        places, rare_place = _places(encoder, index, categories)
        other = rare_place if encoder.handle_unknown in ("infrequent_if_exist", "warn") else -1
        hot = column.encoded(places, null=places.get(_NAN, other), other=other).table()
        dropped = None if encoder.drop_idx_ is None else encoder.drop_idx_[index]
        kept = set(places.values()) - {None if dropped is None else places[categories[dropped]]}
        made += [FoldedColumn(column.feature, hot == place) for place in sorted(kept)]
    return [replace(c, sparse=encoder.sparse_output, dtype=_dtype(encoder)) for c in made]


def ordinal(encoder: Any, columns: Sequence[FoldedColumn]) -> list[FoldedColumn]:
    other = np.nan if encoder.unknown_value is None else encoder.unknown_value
    made = []
    for index, column in enumerate(columns):
        categories = _categories(encoder, index)
        places, _ = _places(encoder, index, [c for c in categories if c is not _NAN])
        null = encoder.encoded_missing_value if _NAN in categories else other
        made.append(column.encoded(places, null=null, other=other))
    return [replace(column, dtype=_dtype(encoder)) for column in made]


def target(encoder: Any, columns: Sequence[FoldedColumn]) -> list[FoldedColumn]:
    mean = encoder.target_mean_
    made = []
    for index, column in enumerate(columns):
        means = dict(zip(_categories(encoder, index), encoder.encodings_[index], strict=True))
        made.append(column.encoded(means, null=means.get(_NAN, mean), other=mean))
    return made


def _dtype(encoder: Any) -> str:
    return str(np.dtype(encoder.dtype))


def _categories(encoder: Any, index: int) -> list[Any]:
    return [_NAN if c != c else c for c in encoder.categories_[index].tolist()]


def _places(encoder: Any, index: int, categories: list[Any]) -> tuple[dict[Any, int], int]:
    """Each category's place; and the last place, which the infrequent share, or -1 if none do."""
    grouped = getattr(encoder, "infrequent_categories_", None)
    rare = [] if grouped is None or grouped[index] is None else grouped[index].tolist()
    rare_keys = {_NAN if c != c else c for c in rare}
    places = {c: place for place, c in enumerate(c for c in categories if c not in rare_keys)}
    return places | dict.fromkeys(rare_keys, len(places)), len(places) if rare else -1
