"""Unpickling, and the stored form of an estimator that cannot be packed."""

import io
import pickle
from contextlib import suppress
from functools import cache
from importlib import import_module, metadata
from typing import Any, BinaryIO

import cloudpickle
import joblib

from hotset_core.errors import DataLossError, InvalidArgumentError
from hotset_store.model import envelope
from hotset_store.model.interface import Artifact
from hotset_store.pickled.caller import Caller, ManyOutputsError
from hotset_store.pickled.compression import decompressed
from hotset_store.pickled.model import PickledModel, error_summary
from hotset_store.pickled.object_size import measure_object
from hotset_store.pickled.static_scan import StaticScan, scan_pickle
from hotset_store.pickled.threads import limit_jobs, one_thread

# Raised by an estimator that is broken, whatever row it is given. NotFittedError is the first.
_BROKEN = (AttributeError, ImportError, NameError)


def read_estimator(file: BinaryIO) -> tuple[Any, StaticScan]:
    """Unpickle a user's file, once it is known not to hold a model that would crash LightGBM."""
    start = file.tell()
    found = scan_pickle(file, check_boosters=True)
    file.seek(start)
    return _unpickle(file, found), found


def serve(estimator: Any, found: StaticScan) -> PickledModel:
    """Take over an estimator that nothing else uses."""
    try:
        object_size = measure_object(estimator)
        for part in object_size.parts:
            limit_jobs(part)
        caller = checked_caller(estimator, found.sklearn_version)
    except InvalidArgumentError as error:
        raise DataLossError(str(error)) from None
    except Exception as error:
        raise DataLossError(f"it cannot be examined: {error_summary(error)}") from None
    return PickledModel(caller, object_size.nbytes + found.booster_bytes, object_size.width)


def checked_caller(estimator: Any, sklearn_version: str = "") -> Caller:
    """Raises InvalidArgumentError unless the estimator is a regressor that works here."""
    note = version_note(sklearn_version)
    try:
        caller = Caller(estimator)
    except InvalidArgumentError as error:
        raise InvalidArgumentError(f"{error}{note}") from None
    except Exception as error:
        raise InvalidArgumentError(f"it cannot be examined: {error_summary(error)}{note}") from None
    failure = caller.trial({})
    if isinstance(failure, ManyOutputsError):
        raise failure
    # Where the sample row is a guess, it may be the row that is at fault.
    guessed = any(field.role == "unknown" for field in caller.fields)
    if failure and (note or (isinstance(failure, _BROKEN) and not guessed)):
        raise InvalidArgumentError(f"its predict fails: {error_summary(failure)}{note}")
    return caller


def version_note(saved_by: str) -> str:
    with suppress(metadata.PackageNotFoundError):
        if saved_by and saved_by != (installed := _installed_sklearn()):
            return f" (it was saved by scikit-learn {saved_by}, and this is {installed})"
    return ""


@cache
def _installed_sklearn() -> str:
    return metadata.version("scikit-learn")


def store_estimator(caller: Caller, reason: str) -> Artifact:
    """The estimator as a joblib model file, which has been loaded once to measure it."""
    try:
        body = _pickled(caller.estimator)
    except Exception as error:
        raise InvalidArgumentError(
            f"it can be neither packed ({reason}) nor pickled ({error_summary(error)})"
        ) from None
    estimator, found = read_estimator(io.BytesIO(body))
    resident = serve(estimator, found).nbytes
    header = {
        "features": [wanted.to_json() for wanted in caller.inputs],
        "source": type(estimator).__name__,
        "reason": reason,
        "sklearn_version": found.sklearn_version,
        "booster_bytes": found.booster_bytes,
    }
    data = envelope.seal("joblib", header, body)
    peak = max(found.footprint.peak, 2 * resident)
    return Artifact(data, "joblib", found.footprint._replace(resident=resident, peak=peak))


def _pickled(estimator: Any) -> bytes:
    with suppress(pickle.PicklingError, AttributeError):
        joblib.dump(estimator, file := io.BytesIO())
        file.seek(0)
        if "__main__" not in scan_pickle(file).modules:
            return file.getvalue()
    # No server could import a lambda, or a class from a script or notebook, so its code goes too.
    by_value: bytes = cloudpickle.dumps(estimator)
    return by_value


def load_stored(body: BinaryIO, header: envelope.Header) -> PickledModel:
    """Load a body whose checksum has been verified."""
    version, booster_bytes = header.get("sklearn_version"), header.get("booster_bytes")
    if not isinstance(version, str) or not isinstance(booster_bytes, int):
        raise DataLossError("its header does not describe its pickle")
    found = StaticScan(sklearn_version=version, booster_bytes=booster_bytes)
    return serve(_unpickle(body, found), found)


def _unpickle(file: BinaryIO, found: StaticScan) -> Any:
    try:
        if found.booster_bytes:
            import_module("lightgbm")  # It reads trees in parallel, unless we can find its pool.
        with one_thread():
            return joblib.load(decompressed(file)[0])
    except ModuleNotFoundError as error:
        fault = f"it needs the module {error.name}, which is not installed or on PYTHONPATH"
    except (Exception, SystemExit) as error:
        fault = f"it cannot be unpickled: {error_summary(error)}"
        if isinstance(error, AttributeError) and "__main__" in found.modules:
            fault = (
                "it uses code from the script that saved it; move that code to a module, "
                "or call hotset.publish from the script"
            )
    raise DataLossError(fault + version_note(found.sklearn_version))
