"""Users' own model files in a plain folder, where `vw/golf.joblib` is the segment `vw/golf`.

A file that cannot be served is a DataLossError that says why. Only a pickle brings in joblib.
"""

import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePath
from typing import Any, TextIO

from hotset_core.errors import DataLossError, InvalidArgumentError
from hotset_core.keys import normalise_key
from hotset_core.sizes import MIB
from hotset_core.text import marked_encoding
from hotset_store import modelfile
from hotset_store.convert import Conversion, convert
from hotset_store.convert.folding import columns_of
from hotset_store.convert.lightgbm import encode_categories, from_text, link_of
from hotset_store.formats import lightgbm_text
from hotset_store.model.interface import Artifact, Footprint, Model
from hotset_store.packed.blueprint import UnpackableError
from hotset_store.packed.writer import pack
from hotset_store.pickled.signature import signature_of_text
from hotset_store.pickled.static_scan import StaticScan, booster_bytes, scan_pickle

SUFFIXES = (".joblib", ".pkl", ".txt")

_TEXT_PEAK = 8
"""Packing LightGBM's text takes at most this many times its size, beside the result."""

_LABEL_LISTS = {"feature_infos": (" ", ":"), "pandas_categorical": ("], [", ",")}
"""The lines that list labels, with what lies between two features and between two labels."""

_TRAILING_SPACE = re.compile(r"(?<![ \t])[ \t]+$", re.MULTILINE)
_TREE_SIZES = re.compile(r"^tree_sizes=.*\n", re.MULTILINE)


def is_model_name(name: str) -> bool:
    return name.lower().endswith(SUFFIXES) and not name.startswith(".")


def key_for(relative_path: str | PurePath) -> str:
    return normalise_key("/".join(PurePath(relative_path).with_suffix("").parts))


def scan(folder: str) -> list[str]:
    """The relative paths of the files that are named like models, sorted."""
    found, visited = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        paths = (os.path.join(parent, name) for name in names if is_model_name(name))
        found += [os.path.relpath(path, folder) for path in paths if os.path.isfile(path)]
    return sorted(found)


def is_other_text(path: str) -> bool:
    """Whether it is text of some other kind, such as a README.txt."""
    start = _read_text(path, 64) if _is_text(path) else ""
    return bool(start) and not start.startswith("tree\n") and not "tree".startswith(start)


def measure(path: str) -> Footprint:
    """What loading the file will take, found without running anything in it."""
    if not _is_text(path):
        with open(path, "rb") as file:
            return scan_pickle(file).footprint
    return _measure_text(path)


def load(path: str) -> Model:
    """LightGBM's text is packed as it loads, if it can be. A pickle is served as it is."""
    with _damage():
        if not _is_text(path):
            from hotset_store.pickled.pickles import read_estimator, serve

            with open(path, "rb") as file:
                return serve(*read_estimator(file))
        text = _read_text(path)
        try:
            return modelfile.loads(_pack_text(text).data)
        except UnpackableError:
            from hotset_store.pickled.pickles import serve

            return serve(_booster(text), StaticScan(booster_bytes=booster_bytes(text.encode())))


def convert_file(path: str) -> tuple[Conversion, str]:
    """The file ready to publish, and a warning if another scikit-learn saved it."""
    from hotset_store.pickled.pickles import read_estimator, version_note

    if _is_text(path):
        return convert(_booster(_read_text(path))), ""
    with open(path, "rb") as file:
        estimator, found = read_estimator(file)
    warning = version_note(found.sklearn_version).strip(" ()")
    return convert(estimator, sklearn_version=found.sklearn_version), warning


def _is_text(path: str) -> bool:
    return path.lower().endswith(".txt")


@contextmanager
def _open_text(path: str) -> Iterator[TextIO]:
    with open(path, "rb") as raw, io.TextIOWrapper(raw, marked_encoding(raw.peek(2))) as file:
        try:
            yield file
        except UnicodeError:
            raise DataLossError("it is not UTF-8 text, as LightGBM writes") from None


def _read_text(path: str, size: int = -1) -> str:
    """Without the line ends, byte-order mark or padding that an editor may have added."""
    with _open_text(path) as file:
        text = file.read(size)
    return text if text.startswith("tree\n") else _TRAILING_SPACE.sub("", text)


def _measure_text(path: str) -> Footprint:
    lines = {"is_linear": "0", "objective": "custom"}
    sets = labels = widest = 0
    with _open_text(path) as file:
        for line in file:
            key, _, value = line.rstrip().replace("categorical:", "categorical=", 1).partition("=")
            if key in lines:
                lines[key] = value
            elif key == "cat_boundaries":
                sets += value.count(" ")
            elif key in _LABEL_LISTS:
                between, within = _LABEL_LISTS[key]
                counts = [part.count(within) + 3 for part in value.split(between)]
                labels, widest = labels + sum(counts), max(widest, *counts)
    # A set takes a bit for every label of its feature, however few the text lists, and a byte
    # while it is made. Up to 512 thresholds of an ordered categorical become sets too.
    size, members = os.path.getsize(path), (sets + 512) * widest
    resident = 2 * size + members // 8 + 512 * labels + 2**14
    packs = lines["is_linear"] == "0" and link_of(lines["objective"]) is not None
    libraries = () if packs else ("joblib", "lightgbm", "sklearn")
    return Footprint(resident, resident + _TEXT_PEAK * size + 2 * members + 2 * MIB, libraries)


def _pack_text(text: str) -> Artifact:
    booster = lightgbm_text.parse(text)
    signature = signature_of_text(booster)
    blueprint = from_text(booster, encode_categories(booster, columns_of(signature)))
    return pack([field.as_input() for field in signature.fields], blueprint, "Booster")


def _booster(text: str) -> Any:
    # The sizes only let LightGBM read trees in parallel, and any edit leaves them wrong.
    text = _TREE_SIZES.sub("", text, count=1)
    lightgbm_text.check_for_lightgbm(text)

    from lightgbm import Booster
    from lightgbm.basic import LightGBMError

    try:
        return Booster(model_str=text)
    except (LightGBMError, ValueError) as error:
        raise InvalidArgumentError(f"LightGBM cannot load it: {error}") from None


@contextmanager
def _damage() -> Iterator[None]:
    try:
        yield
    except InvalidArgumentError as error:
        raise DataLossError(str(error)) from None
