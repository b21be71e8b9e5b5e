"""Publishing a fitted estimator from Python."""

import os
from dataclasses import dataclass
from typing import Any

from hotset_core.errors import InvalidArgumentError, quoted
from hotset_core.keys import normalise_key
from hotset_store.convert import convert
from hotset_store.versioned import open_store


@dataclass(frozen=True, slots=True)
class Published:
    """The model version that `publish` made."""

    segment: str
    version: int
    kind: str
    """"packed", or "joblib" for a model that is served by its own `predict`."""
    reason: str
    """Why it could not be packed; empty if it was."""


def publish(segment: str, estimator: Any, store: str | os.PathLike[str] = "./models") -> Published:
    """Make a fitted regressor the segment's current model, creating the store if need be.

    Running servers pick it up within seconds. The estimator itself is left as it was.
    """
    key = normalise_key(segment)
    try:
        artifact, reason = convert(estimator)
    except InvalidArgumentError as error:
        raise InvalidArgumentError(f"cannot publish the model for {quoted(key)}: {error}") from None
    model_version = open_store(store, create=True).publish(key, artifact)
    return Published(model_version.key, model_version.version, model_version.kind, reason)
