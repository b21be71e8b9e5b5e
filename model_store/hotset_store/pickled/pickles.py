"""Unpickling a user's file, and serving what it holds."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module, metadata
from typing import Any, BinaryIO

from hotset_core.errors import DataLossError, HotsetError, InvalidArgumentError
from hotset_store.formats.compression import decompressed
from hotset_store.formats.example import Example
from hotset_store.pickled import unpickling
from hotset_store.pickled.caller import TargetTransform
from hotset_store.pickled.checking import difference, roughly_equal
from hotset_store.pickled.examining import Examined, examine
from hotset_store.pickled.model import PickledModel, error_summary
from hotset_store.pickled.object_size import measure_object
from hotset_store.pickled.static_scan import StaticScan, scan_pickle
from hotset_store.pickled.threads import limit_jobs, one_thread

_INSTALLS = {
    "pandas": "pandas",
    **{extra: f"'hotset[{extra}]'" for extra in ("xgboost", "catboost", "skops")},
}


def read_estimator(file: BinaryIO) -> tuple[Any, StaticScan]:
    """Unpickle a user's file, once it is known not to hold a model that would crash LightGBM."""
    start = file.tell()
    found = scan_pickle(file, check_boosters=True)
    file.seek(start)
    return unpickle(file, found), found


def unpickle(file: BinaryIO, found: StaticScan) -> Any:
    """What the file holds, with every part of it set to one thread."""
    with loading_errors(found):
        if found.booster_bytes:
            import_module("lightgbm")  # It reads trees in parallel, unless we can find its pool.
        with one_thread():
            loaded, parts = unpickling.load(decompressed(file)[0])
        for part in parts:
            limit_jobs(part)
        return loaded


@contextmanager
def loading_errors(found: StaticScan) -> Iterator[None]:
    """Turns whatever loading raises into a DataLossError that says what to do."""
    note = version_note(found.sklearn_version)
    try:
        yield
        return
    except ModuleNotFoundError as error:
        fault = _missing_module(error.name or "", other_version=bool(note))
    except HotsetError as error:
        fault = str(error)
    except (Exception, SystemExit) as error:
        fault = f"it cannot be unpickled: {error_summary(error)}"
        if isinstance(error, AttributeError) and "__main__" in str(error):
            fault = (
                "it uses code from the script that saved it; move that code to a module, "
                "or call hotset.publish from the script"
            )
        elif note:
            fault += "; fit it again with this version of scikit-learn"
    raise DataLossError(fault + note)


def _missing_module(name: str, *, other_version: bool) -> str:
    if other_version and name.startswith(("sklearn.", "_")):
        return (
            f"this scikit-learn has no module {name}; fit it again with this version, or, if it is "
            "1.6 or later, `hotset import` it under the one that saved it, since a packed model "
            "needs neither"
        )
    if install := _INSTALLS.get(name.partition(".")[0]):
        return f"it needs {name.partition('.')[0]}, which is not installed: pip install {install}"
    return f"it needs the module {name}, which is not installed or on PYTHONPATH"


def examine_saved(
    estimator: Any, example: Example | None, transform: TargetTransform, saved_by: str
) -> Examined:
    """As `examine`, and stricter with an estimator that another scikit-learn saved."""
    note = version_note(saved_by)
    try:
        examined = examine(estimator, example, transform)
    except InvalidArgumentError as error:
        raise InvalidArgumentError(f"{error}{note}") from None
    if examined.unproven and note:
        raise InvalidArgumentError(f"{examined.warnings[-1]}{note}")
    return examined


def serve(
    estimator: Any, found: StaticScan, example: Example | None
) -> tuple[PickledModel, list[str]]:
    """Take over an estimator that nothing else uses. Also returns any warnings about it."""
    size = measure_estimator(estimator, found)
    examined = examine_saved(estimator, example, "", found.sklearn_version)
    model = PickledModel(examined.caller, *size)
    require_own_answers(model, examined)
    return model, examined.warnings


def measure_estimator(estimator: Any, found: StaticScan) -> tuple[int, int]:
    """Its bytes and its width, as `PickledModel` takes them. Its parts are set to one thread."""
    try:
        size = measure_object(estimator)
    except Exception as error:
        raise InvalidArgumentError(f"it cannot be examined: {error_summary(error)}") from None
    for part in size.parts:
        limit_jobs(part)
    return size.nbytes + found.booster_bytes + found.native_bytes, size.width


def require_own_answers(model: PickledModel, examined: Examined) -> None:
    if fault := difference(model, examined.example, examined.reference, roughly_equal):
        raise InvalidArgumentError(fault)


def version_note(saved_by: str) -> str:
    with suppress(metadata.PackageNotFoundError):
        if saved_by and saved_by != (installed := _installed_sklearn()):
            return f" (it was saved by scikit-learn {saved_by}, and this is {installed})"
    return ""


@cache
def _installed_sklearn() -> str:
    return metadata.version("scikit-learn")
