"""Reads an MLflow model directory without MLflow: which file is the model, and what it takes."""

import json
import os
from typing import Any, NamedTuple

from hotset_core.errors import InvalidArgumentError, quoted
from hotset_store.formats.example import BOOLEAN, DATE, FLOAT, INTEGER, TEXT, ColumnType, Example

MANIFEST = "MLmodel"

_MAX_MANIFEST = 2**22
_FILE_KEYS = {"sklearn": "pickled_model", "lightgbm": "data", "xgboost": "data", "catboost": "data"}
_FLOAT32 = ColumnType("float32", "float32")
_TYPES = {
    "boolean": BOOLEAN,
    "integer": ColumnType("integer", "int32"),
    "long": INTEGER,
    "float": _FLOAT32,
    "double": FLOAT,
    "string": TEXT,
    "datetime": DATE,
}


class MlflowModel(NamedTuple):
    """What an MLflow directory's manifest says."""

    file: str
    """The path of the model itself."""
    example: Example | None
    """The types of its signature, if it has one."""


def read_mlflow(directory: str) -> MlflowModel:
    """Raises InvalidArgumentError if the manifest is damaged, or names no model that we read."""
    import yaml

    try:
        with open(os.path.join(directory, MANIFEST), "rb") as file:
            manifest = yaml.safe_load(file.read(_MAX_MANIFEST))
        inputs = json.loads((manifest.get("signature") or {}).get("inputs") or "[]")
        return MlflowModel(_model_file(directory, manifest["flavors"]), _example(inputs))
    except (yaml.YAMLError, LookupError, TypeError, ValueError, AttributeError, RecursionError):
        raise InvalidArgumentError(f"its {MANIFEST} is not as MLflow writes it") from None


def _model_file(directory: str, flavors: dict[str, Any]) -> str:
    flavor = next((name for name in _FILE_KEYS if name in flavors), None)
    if flavor is None:
        raise InvalidArgumentError(
            f"its MLflow flavors are {quoted(', '.join(flavors))}; Hotset reads "
            f"{', '.join(_FILE_KEYS)}"
        )
    method = flavors.get("python_function", {}).get("predict_fn", "predict")
    if method != "predict":
        raise InvalidArgumentError(f"it answers by {quoted(method)}; Hotset calls predict")
    name = flavors[flavor][_FILE_KEYS[flavor]]
    if os.path.isabs(name) or os.path.normpath(name).startswith(os.pardir):
        raise InvalidArgumentError(f"its {MANIFEST} names {quoted(name)}, outside its directory")
    if not os.path.isfile(path := os.path.join(directory, name)):
        raise InvalidArgumentError(f"its {MANIFEST} names {quoted(name)}, which is not there")
    return path


def _example(inputs: list[dict[str, Any]]) -> Example | None:
    """MLflow records a categorical by the type of its labels, so the types are not exact."""
    if len(inputs) == 1 and inputs[0]["type"] == "tensor":
        tensor = inputs[0]["tensor-spec"]
        if tensor["dtype"] != "float32" or len(tensor["shape"]) != 2:
            return None
        inputs = [{"type": "float"}] * min(tensor["shape"][1], 2**16)
    if not inputs or any(column["type"] not in _TYPES for column in inputs):
        return None
    named = all(isinstance(column.get("name"), str) for column in inputs)
    types = {c["name"] if named else f"f{i}": _TYPES[c["type"]] for i, c in enumerate(inputs)}
    return Example(types, {}, exact=False, named=named)
