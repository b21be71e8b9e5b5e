"""Publishing a fitted estimator from Python."""

import logging
import os
from dataclasses import dataclass
from typing import Any, Literal

from hotset_core.errors import DataLossError, InvalidArgumentError, quoted
from hotset_core.keys import normalise_key
from hotset_store.convert.conversion import pack_or_pickle
from hotset_store.formats.example import Example, example_of
from hotset_store.formats.example_files import read_example
from hotset_store.versioned import open_store

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Published:
    """The model version that `publish` made."""

    segment: str
    version: int
    kind: str
    """"packed", or "joblib" for a model that is served by its own `predict`."""
    reason: str
    """Why it could not be packed; empty if it was."""
    warning: str = ""
    """What could not be checked, if anything. It is also logged."""


def publish(
    segment: str,
    estimator: Any,
    store: str | os.PathLike[str] = "./models",
    *,
    example: Any = None,
    target_transform: Literal["log", "log1p"] | None = None,
) -> Published:
    """Make a fitted regressor the segment's current model, creating the store if need be.

    `example` is a few rows as it was fitted on them: a pandas or Polars frame, an array, or the
    path of a CSV or Parquet file. They give its columns and their types, and it is refused unless
    it answers them as its own `predict` does. The rows are not stored.

    `target_transform` is what was applied to the price before fitting, for Hotset to undo.

    Running servers pick the model up within seconds. The estimator itself is left as it was.
    """
    key = normalise_key(segment)
    if target_transform not in (None, "log", "log1p"):
        raise InvalidArgumentError(
            f'target_transform is {quoted(str(target_transform))}; it may be "log" or "log1p"'
        )
    try:
        rows = _rows(example)
        (artifact, reason), notes = pack_or_pickle(estimator, rows, target_transform or "")
    except (InvalidArgumentError, DataLossError) as error:
        raise InvalidArgumentError(f"cannot publish the model for {quoted(key)}: {error}") from None
    model_version = open_store(store, create=True).publish(key, artifact)
    for note in notes:
        _log.warning("the model for %s: %s", quoted(key), note)
    version, kind = model_version.version, model_version.kind
    return Published(model_version.key, version, kind, reason, "; ".join(notes))


def _rows(example: Any) -> Example | None:
    if isinstance(example, str | os.PathLike):
        return read_example(os.fspath(example))
    return None if example is None else example_of(example)
