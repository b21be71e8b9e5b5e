"""Tells what kind of model a file holds from its content."""

import codecs
import re
import zipfile
from typing import BinaryIO, Literal

from hotset_core.text import marked_encoding
from hotset_store.formats.compression import decompressed

Format = Literal["pickle", "lightgbm", "xgboost", "catboost", "skops", ""]
"""Empty for anything else."""

_START = 4096
_PICKLE = re.compile(rb"\x80[\x02-\x05]")
_LIGHTGBM = re.compile(r"tree[ \t]*[\r\n]+version=")
_UBJSON = re.compile(rb"\{(?:L\0{7}|[iU])\x07learner")
# Its `save_config` writes a learner too, with no trees.
_XGBOOST = re.compile(r'\s*\{\s*(?:"version"[^"]*)?"learner"\s*:\s*\{\s*"(?!generic_param)')

_OTHERS = {
    re.compile(rb"binf"): "XGBoost's old binary format; save it as .ubj or .json",
    re.compile(rb'\s*\{\s*"(?:ctr_data|features_info)"'): "CatBoost's JSON; save it as .cbm",
    re.compile(rb'\s*\{\s*"name"\s*:\s*"tree"'): "LightGBM's JSON dump; use its save_model",
    re.compile(rb'\s*\[\s*\{\s*"nodeid"|booster\[0\]'): "XGBoost's dump; use its save_model",
    re.compile(rb"\x08[\x03-\x0f]\x12"): "ONNX, which Hotset does not serve",
    re.compile(rb"\x89HDF"): "HDF5, which Hotset does not serve",
    re.compile(rb"(?s).{0,200}<PMML"): "PMML, which Hotset does not serve",
}


def detect(path: str) -> Format:
    with open(path, "rb") as file:
        if file.peek(4).startswith(b"CBM1"):
            return "catboost"
        if file.peek(2).startswith(b"PK"):
            return "skops" if _is_skops(file) else ""
        start = _start(file)
    if _PICKLE.match(start):
        return "pickle"
    text = codecs.getincrementaldecoder(marked_encoding(start))("replace").decode(start)
    if _LIGHTGBM.match(text):
        return "lightgbm"
    return "xgboost" if _UBJSON.match(start) or _XGBOOST.match(text) else ""


def other_format(path: str) -> str:
    """What it is, if it is a model in a format that Hotset knows of and does not read."""
    with open(path, "rb") as file:
        start = _start(file)
    return next((f"it is {name}" for magic, name in _OTHERS.items() if magic.match(start)), "")


def _start(file: BinaryIO) -> bytes:
    try:
        return decompressed(file)[0].read(_START)
    except Exception:  # Each decompressor has errors of its own.
        return b""


def _is_skops(file: BinaryIO) -> bool:
    try:
        with zipfile.ZipFile(file) as archive:
            return "schema.json" in archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError):
        return False
