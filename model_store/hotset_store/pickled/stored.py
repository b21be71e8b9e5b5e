"""The stored form of an estimator that cannot be packed: a pickle, and the types that it takes."""

import io
import pickle
from contextlib import suppress
from typing import Any, BinaryIO

from hotset_core.errors import DataLossError, InvalidArgumentError, quoted
from hotset_store.formats.example import ColumnType, Example
from hotset_store.model import envelope
from hotset_store.model.interface import Artifact
from hotset_store.pickled.caller import INVERSES
from hotset_store.pickled.estimators import require_regressor
from hotset_store.pickled.examining import Examined, reopen
from hotset_store.pickled.frames import frame_library
from hotset_store.pickled.model import PickledModel, error_summary
from hotset_store.pickled.pickles import (
    measure_estimator,
    require_own_answers,
    unpickle,
    version_note,
)
from hotset_store.pickled.static_scan import StaticScan, scan_pickle


def store_estimator(examined: Examined, reason: str) -> Artifact:
    """A joblib model file, which has been loaded once to measure and check it."""
    caller = examined.caller
    try:
        body = _pickled(caller.estimator)
    except Exception as error:
        raise InvalidArgumentError(
            f"it can be neither packed ({reason}) nor pickled ({error_summary(error)})"
        ) from None
    found = scan_pickle(io.BytesIO(body), check_boosters=True)
    header = {
        "features": [wanted.to_json() for wanted in caller.inputs],
        "source": type(caller.estimator).__name__,
        "reason": reason,
        "sklearn_version": found.sklearn_version,
        "booster_bytes": found.booster_bytes,
        "native_bytes": found.native_bytes,
        "example": _types_to_json(examined),
        "target_transform": caller.transform,
    }
    model = load_stored(io.BytesIO(body), header)
    require_own_answers(model, examined)
    libraries = set(found.libraries)
    if caller.signature.named:
        libraries.add("polars" if caller.signature.polars else frame_library())
    footprint = found.footprint._replace(
        resident=model.nbytes,
        peak=max(found.footprint.peak, 2 * model.nbytes),
        libraries=tuple(sorted(libraries)),
    )
    return Artifact(envelope.seal("joblib", header, body), "joblib", footprint)


def _pickled(estimator: Any) -> bytes:
    import cloudpickle
    import joblib

    with suppress(pickle.PicklingError, AttributeError):
        joblib.dump(estimator, file := io.BytesIO())
        file.seek(0)
        if "__main__" not in scan_pickle(file).modules:
            return file.getvalue()
    # No server could import a lambda, or a class from a script or notebook, so its code goes too.
    by_value: bytes = cloudpickle.dumps(estimator)
    return by_value


def _types_to_json(examined: Examined) -> dict[str, object] | None:
    example, signature = examined.example, examined.caller.signature
    if example is None:
        return None
    types = {}
    for field in signature.fields:
        given = example.types[field.name]
        if not field.opaque and given != field.type:
            given = given._replace(labels=())
        if not all(isinstance(label, str | int | float) for label in given.labels):
            raise InvalidArgumentError(
                f"the categories of {quoted(field.name)} are neither text nor numbers"
            )
        types[field.name] = given
    flags = {name: getattr(example, name) for name in ("exact", "named", "polars")}
    return {"types": types, **flags}


def _types_from_json(types: Any, **flags: bool) -> Example:
    read = {name: ColumnType(*entry) for name, entry in types.items()}
    whole = {name: entry._replace(labels=tuple(entry.labels)) for name, entry in read.items()}
    return Example(whole, {}, **flags)


def load_stored(body: BinaryIO, header: envelope.Header) -> PickledModel:
    """Load a body whose checksum has been verified."""
    try:
        found = StaticScan(
            sklearn_version="" + header["sklearn_version"],
            booster_bytes=int(header["booster_bytes"]),
            stored_native_bytes=int(header.get("native_bytes", 0)),
        )
        example = _types_from_json(**header["example"]) if header.get("example") else None
        transform = header.get("target_transform", "")
        INVERSES[transform]
    except (KeyError, TypeError, ValueError, AttributeError):
        raise DataLossError("its header does not describe its pickle") from None
    estimator, note = unpickle(body, found), version_note(found.sklearn_version)
    try:
        size = measure_estimator(estimator, found)
        require_regressor(estimator)
        # A model of format 1 has always been given float64.
        caller, failure = reopen(estimator, example, transform, precise="example" in header)
    except InvalidArgumentError as error:
        raise DataLossError(f"{error}{note}") from None
    except Exception as error:
        raise DataLossError(f"it cannot be examined: {error_summary(error)}{note}") from None
    if failure and note and not any(field.opaque for field in caller.fields):
        raise DataLossError(f"its predict fails: {error_summary(failure)}{note}")
    return PickledModel(caller, *size)
