"""The size and load time of a store's models, as a server would count them."""

import time
from collections import Counter
from collections.abc import Sequence

from hotset_store.model.interface import Model, Shared
from hotset_store.source import ModelVersion, Source


def measure_models(source: Source, versions: Sequence[ModelVersion]) -> list[tuple[int, float]]:
    """Each one's bytes and seconds. An encoder counts once, in the first model that uses it.

    The time is that of the quicker of two loads, since the first may pay for an import.
    """
    users: Counter[Shared] = Counter()
    first: list[tuple[int, float]] = []
    for version in versions:
        model, seconds = _timed_load(source, version)
        size = model.nbytes
        if model.shared is not None:
            size += 0 if model.shared in users else model.shared.nbytes
            users[model.shared] += 1
        first.append((size, seconds))
    # An encoder stays loaded between a model's visits only if other models use it too.
    users -= Counter(users.keys())
    return [
        (size, min(seconds, _timed_load(source, version)[1]))
        for version, (size, seconds) in zip(versions, first, strict=True)
    ]


def _timed_load(source: Source, version: ModelVersion) -> tuple[Model, float]:
    start = time.perf_counter()
    model = source.load(version)
    return model, time.perf_counter() - start
