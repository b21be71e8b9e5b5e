"""LightGBM's and XGBoost's own files, which are packed as they load, without either library."""

import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, TextIO

from hotset_core.errors import InvalidArgumentError
from hotset_core.sizes import MIB
from hotset_core.text import marked_encoding
from hotset_store.convert import lightgbm, xgboost
from hotset_store.convert.annotation import annotate
from hotset_store.convert.folding import columns_of
from hotset_store.formats import lightgbm_text, xgboost_json
from hotset_store.formats.compression import opened
from hotset_store.formats.example import Example
from hotset_store.formats.objectives import refuse_objective
from hotset_store.model.interface import Artifact, Footprint
from hotset_store.packed.blueprint import Blueprint
from hotset_store.packed.writer import pack
from hotset_store.pickled.fields import Signature
from hotset_store.pickled.frames import frame_library
from hotset_store.pickled.signature import signature_of_lightgbm, signature_of_xgboost
from hotset_store.pickled.static_scan import StaticScan, booster_bytes

_LIGHTGBM_PEAK, _XGBOOST_PEAK = 8, 14
"""Packing a file takes at most this many times its size, beside the result."""

_LABEL_LISTS = {"feature_infos": (" ", ":"), "pandas_categorical": ("], [", ",")}
"""The lines that list labels, with what lies between two features and between two labels."""

_TRAILING_SPACE = re.compile(r"(?<![ \t])[ \t]+$", re.MULTILINE)
_TREE_SIZES = re.compile(r"^tree_sizes=.*\n", re.MULTILINE)
_XGBOOST_MARKS = re.compile(
    rb"gblinear|cats|feature_segments|(?:reg|count|binary|multi|rank|survival):[a-z]+"
)
_CHUNK, _OVERLAP = 2**16, 32
_SPLIT_BYTES, _LABEL_BYTES = 64, 4
"""The least that an XGBoost file takes for a split with its leaf, and for a label."""


def measure_lightgbm(path: str) -> Footprint:
    lines = {"is_linear": "0", "objective": "custom"}
    size = sets = labels = widest = 0
    with _open_text(path) as file:
        for line in file:
            size += len(line)
            key, _, value = line.rstrip().replace("categorical:", "categorical=", 1).partition("=")
            if key in lines:
                lines[key] = value
            elif key == "cat_boundaries":
                sets += value.count(" ")
            elif key in _LABEL_LISTS:
                between, within = _LABEL_LISTS[key]
                counts = [part.count(within) + 3 for part in value.split(between)]
                labels, widest = labels + sum(counts), max(widest, *counts)
    refuse_objective(lines["objective"])
    packs = lines["is_linear"] == "0" and lightgbm.link_of(lines["objective"]) is not None
    libraries = () if packs else ("joblib", "lightgbm", "sklearn")
    # Up to 512 thresholds of an ordered categorical become sets too.
    size = max(size, os.path.getsize(path))
    return _footprint(size, _LIGHTGBM_PEAK, labels, (sets + 512) * widest, libraries)


def measure_xgboost(path: str, example_labels: int) -> Footprint:
    size, tail = 0, b""
    first_at: dict[str, int] = {}
    with opened(path) as file:
        while chunk := file.read(_CHUNK):
            for mark in _XGBOOST_MARKS.finditer(tail + chunk):
                if mark.end() < len(tail + chunk):
                    first_at.setdefault(mark[0].decode(), size - len(tail) + mark.start())
            size, tail = size + len(chunk), chunk[-_OVERLAP:]
    listed = max(first_at.pop("feature_segments", 0) - first_at.pop("cats", 0), 0)
    labels = listed // _LABEL_BYTES + example_labels
    packs = all(any(known.startswith(mark) for known in xgboost.LINKS) for mark in first_at)
    libraries = () if packs else ("joblib", "sklearn", "xgboost", frame_library())
    return _footprint(size, _XGBOOST_PEAK, labels, size // _SPLIT_BYTES * labels, libraries)


def _footprint(
    size: int, peak: int, labels: int, members: int, libraries: tuple[str, ...]
) -> Footprint:
    # A set takes a bit for every label of its feature, however few the file lists, and a byte
    # while it is made.
    resident = 2 * size + members // 8 + 512 * labels + 2**14
    return Footprint(resident, resident + peak * size + 2 * members + 2 * MIB, libraries)


def pack_lightgbm(path: str, example: Example | None) -> Artifact:
    model = lightgbm_text.parse(_read_text(path))
    refuse_objective(model.head.get("objective", ""))
    signature = signature_of_lightgbm(model, example)
    columns = lightgbm.encode_categories(model, columns_of(signature))
    return _pack(lightgbm.from_text(model, columns), signature)


def pack_xgboost(path: str, example: Example | None) -> Artifact:
    model = xgboost_json.parse(_read_xgboost(path))
    refuse_objective(model.objective)
    signature = signature_of_xgboost(model, example)
    return _pack(xgboost.from_model(model, columns_of(signature)), signature)


def _pack(blueprint: Blueprint, signature: Signature) -> Artifact:
    inputs = [field.as_input() for field in signature.fields]
    annotate(blueprint, signature.fields, inputs, None)
    return pack(inputs, blueprint, "Booster")


def load_lightgbm(path: str) -> tuple[Any, StaticScan]:
    """The library's own booster."""
    # The sizes only let LightGBM read trees in parallel, and any edit leaves them wrong.
    text = _TREE_SIZES.sub("", _read_text(path), count=1)
    lightgbm_text.check_for_lightgbm(text)

    from lightgbm import Booster
    from lightgbm.basic import LightGBMError

    try:
        return Booster(model_str=text), StaticScan(booster_bytes=booster_bytes(text.encode()))
    except (LightGBMError, ValueError) as error:
        raise InvalidArgumentError(f"LightGBM cannot load it: {error}") from None


def load_xgboost(path: str) -> tuple[Any, StaticScan]:
    """The library's own estimator, of the class that saved the file."""
    data = _read_xgboost(path)
    model = xgboost_json.parse(data)
    refuse_objective(model.objective)
    library = import_module("xgboost")
    estimator = library.XGBRegressor() if model.from_sklearn else library.Booster()
    try:
        estimator.load_model(bytearray(data))
    except (TypeError, ValueError) as error:
        fault = str(error).partition("\n")[0]
        raise InvalidArgumentError(f"XGBoost cannot load it: {fault}") from None
    return estimator, StaticScan(modules={"xgboost"}, size=len(data), blobs=len(data))


def _read_xgboost(path: str) -> bytes:
    with opened(path) as file:
        data = file.read()
    return data if data[:1] == b"{" else _read_text(path).strip().encode()


@contextmanager
def _open_text(path: str) -> Iterator[TextIO]:
    with opened(path) as raw, io.TextIOWrapper(raw, marked_encoding(raw.peek(2))) as file:
        try:
            yield file
        except UnicodeError:
            raise InvalidArgumentError("it is not UTF-8 text, as its library writes") from None


def _read_text(path: str) -> str:
    """Without the line ends, byte-order mark or padding that an editor may have added."""
    with _open_text(path) as file:
        text = file.read()
    return text if text.startswith("tree\n") else _TRAILING_SPACE.sub("", text)
