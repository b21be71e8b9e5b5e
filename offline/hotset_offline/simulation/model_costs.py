"""The size and load time of a store's models, as a server would count them."""

import time
from collections.abc import Sequence
from typing import NamedTuple

from hotset_store.model.interface import Model, Shared
from hotset_store.source import ModelVersion, Source


class ModelCosts(NamedTuple):
    """The bytes and load time of each model, and the bytes that several of them share."""

    sizes: list[int]
    seconds: list[float]
    shared_bytes: int


def measure_models(source: Source, versions: Sequence[ModelVersion]) -> ModelCosts:
    """A time is that of the quicker of two loads, since the first may pay for an import."""
    sizes, first_seconds = [], []
    users: dict[Shared, list[int]] = {}
    for index, version in enumerate(versions):
        model, seconds = _timed_load(source, version)
        sizes.append(model.nbytes)
        first_seconds.append(seconds)
        if model.shared is not None:
            users.setdefault(model.shared, []).append(index)
    # What only one model uses comes and goes with it. The rest stays loaded, as in a server.
    for part in [part for part, indexes in users.items() if len(indexes) == 1]:
        sizes[users.pop(part)[0]] += part.nbytes
    again = (_timed_load(source, version)[1] for version in versions)
    return ModelCosts(sizes, [*map(min, first_seconds, again)], sum(part.nbytes for part in users))


def _timed_load(source: Source, version: ModelVersion) -> tuple[Model, float]:
    start = time.perf_counter()
    model = source.load(version)
    return model, time.perf_counter() - start
