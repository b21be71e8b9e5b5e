"""Measures, loads and converts one of a user's own model files, or an MLflow directory.

A file that cannot be served is a DataLossError that says why. Only what Hotset cannot pack by
itself brings in another library.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from hotset_core.errors import DataLossError, InvalidArgumentError
from hotset_store import modelfile
from hotset_store.convert import Conversion
from hotset_store.convert.conversion import pack_or_pickle
from hotset_store.folder import listing, text_models
from hotset_store.folder.remembered import Remembered
from hotset_store.formats import example_files
from hotset_store.formats.detection import Format, detect, other_format
from hotset_store.formats.example import FLOAT, Example
from hotset_store.formats.mlflow import read_mlflow
from hotset_store.model.interface import Footprint, Kind, Model
from hotset_store.packed.blueprint import UnpackableError
from hotset_store.pickled import library_files, pickles
from hotset_store.pickled.bundles import unbundle
from hotset_store.pickled.caller import Caller, TargetTransform
from hotset_store.pickled.estimators import names_of
from hotset_store.pickled.model import PickledModel
from hotset_store.pickled.signature import signature_of
from hotset_store.pickled.static_scan import StaticScan, scan_pickle

_ROWS_WHEN_SERVING = 64
_PACKERS = {"lightgbm": text_models.pack_lightgbm, "xgboost": text_models.pack_xgboost}


class Saved(NamedTuple):
    """The file that holds a model, and its format."""

    path: str
    format: Format
    types: Example | None
    """Those of an MLflow signature."""

    @property
    def kind(self) -> Kind:
        """Whatever a library must load counts as a pickle."""
        return "packed" if self.format in _PACKERS else "joblib"


class Loaded(NamedTuple):
    """A model, and what was learned in loading it."""

    model: Model
    warnings: list[str]
    remembered: Remembered | None


def scan(folder: str) -> list[str]:
    """The relative paths of a folder's models, sorted."""
    return sorted(file for found in listing.walk(folder).values() for file in found.models)


def locate(path: str) -> Saved:
    types = None
    with _damage():
        if os.path.isdir(path):
            path, types = read_mlflow(path)
        if not (found := detect(path)) and (other := other_format(path)):
            raise DataLossError(other)
    # The oldest pickles have no mark, and a damaged file is best described by its own reader.
    return Saved(path, found or listing.format_by_name(path) or "pickle", types)


def measure(saved: Saved, example_path: str | None = None) -> Footprint:
    """What loading it will take, found without running anything in it."""
    with _damage():
        example_libraries = example_files.libraries_for(example_path) if example_path else ()
        if saved.format == "lightgbm":
            footprint = text_models.measure_lightgbm(saved.path)
        elif saved.format == "xgboost":
            # Its categories may be an example's, which cannot have more of them than bytes.
            labels = os.path.getsize(example_path or "") // 16 if example_libraries else 0
            footprint = text_models.measure_xgboost(saved.path, min(labels, 2**10))
        else:
            found = _scan(saved)
            found.needs_frames |= example_path is not None or saved.types is not None
            footprint = found.footprint
    libraries = tuple(sorted({*footprint.libraries, *example_libraries}))
    return footprint._replace(libraries=libraries)


def _scan(saved: Saved) -> StaticScan:
    if saved.format == "skops":
        return library_files.scan_skops(saved.path)
    if saved.format == "catboost":
        return library_files.scan_catboost(saved.path)
    with open(saved.path, "rb") as file:
        return scan_pickle(file)


def load(saved: Saved, example_path: str | None = None, *, explain: bool = False) -> Loaded:
    """LightGBM's and XGBoost's files are packed if they can be. The rest are served as they are."""
    with _damage():
        example = saved.types
        if example is None and example_path is not None:
            example = example_files.read_example(example_path, _ROWS_WHEN_SERVING)
        if packer := _PACKERS.get(saved.format):
            with suppress(UnpackableError):
                packed = packer(saved.path, example)
                return Loaded(modelfile.loads(packed.data, explain=explain), [], None)
        held, found = _read(saved)
        estimator, example, warning = _unbundled(held, example, "")
        model, warnings = pickles.serve(estimator, found, example)
    remembered = Remembered.of(model) if saved.format == "pickle" else None
    return Loaded(model, list(filter(None, [warning, *warnings])), remembered)


def reload(path: str, remembered: Remembered) -> Model:
    """Load a pickle that has not changed since `load` examined it."""
    with _damage(), open(path, "rb") as file:
        held = pickles.unpickle(file, StaticScan())
        signature, inputs = remembered.columns()
        caller = Caller(unbundle(held).estimator, signature)
        caller.inputs = inputs
        return PickledModel(caller, *remembered.size)


def convert_file(
    path: str, example: Example | None = None, transform: TargetTransform = ""
) -> tuple[Conversion, str]:
    """The file ready to publish, and any warning about it."""
    saved = locate(path)
    held, found = _read(saved)
    given = saved.types if example is None else example
    estimator, example, warning = _unbundled(held, given, transform)
    conversion, warnings = pack_or_pickle(estimator, example, transform, found.sklearn_version)
    note = pickles.version_note(found.sklearn_version).strip(" ()")
    return conversion, "; ".join(filter(None, [note, warning, *warnings]))


def _read(saved: Saved) -> tuple[Any, StaticScan]:
    if saved.format == "pickle":
        with open(saved.path, "rb") as file:
            return pickles.read_estimator(file)
    found = StaticScan() if saved.format in _PACKERS else _scan(saved)
    with pickles.loading_errors(found):
        if saved.format == "lightgbm":
            return text_models.load_lightgbm(saved.path)
        if saved.format == "xgboost":
            return text_models.load_xgboost(saved.path)
        if saved.format == "skops":
            return library_files.load_skops(saved.path), found
        return library_files.load_catboost(saved.path), found


def _unbundled(
    held: Any, example: Example | None, transform: TargetTransform
) -> tuple[Any, Example | None, str]:
    """A bundle's list of features names the columns of an estimator that was fitted on an array."""
    estimator, lists, warning = unbundle(held, transformed=bool(transform))
    if example is None and lists and not (own := names_of(estimator)).names:
        fitting = {tuple(names) for names in lists if len(set(names)) == len(names) == own.width}
        if len(fitting) == 1 and not any(f.opaque for f in signature_of(estimator).fields):
            example = Example(dict.fromkeys(fitting.pop(), FLOAT), {}, exact=False)
    return estimator, example, warning


@contextmanager
def _damage() -> Iterator[None]:
    try:
        yield
    except InvalidArgumentError as error:
        raise DataLossError(str(error)) from None
