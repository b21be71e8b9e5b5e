"""Which of a folder's files are models, and their segments: `vw/golf.joblib` is `vw/golf`."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import PurePath
from typing import NamedTuple

from hotset_core.errors import HotsetError, quoted
from hotset_core.keys import normalise_key
from hotset_store.formats.detection import Format, detect, other_format
from hotset_store.formats.mlflow import MANIFEST

EXAMPLES = ("example.parquet", "example.csv")
"""The first of these in a directory is the example for every model in it or below it."""

_PREFERRED = (".joblib", ".pkl", ".txt")
"""Where a segment has files in several formats, these are served."""

_SUFFIXES: dict[str, Format] = {
    **dict.fromkeys((".joblib", ".pkl", ".pickle"), "pickle"),
    ".txt": "lightgbm",
    ".lgb": "lightgbm",
    ".ubj": "xgboost",
    ".cbm": "catboost",
    ".skops": "skops",
}
"""A file so named is a model even if it is damaged, so that no parent answers in its place."""

_COMPRESSED = (".gz", ".bz2", ".xz", ".lzma", ".z", ".lz4", ".zst", ".zip")
_MLFLOW_FOLDERS = ("code", "data", "metadata", "artifacts", "extra_files")
NOT_A_MODEL = "it is not a model in a format that Hotset reads"


class Listing(NamedTuple):
    """One directory. Its paths are relative to the top of the folder."""

    models: dict[str, str]
    """Each model's key. An MLflow model's path is the directory's own."""
    skipped: dict[str, str]
    """Why each other file is not served."""
    folders: list[str]
    example: str | None


class Found(NamedTuple):
    """A model, and the nearest example to it, if any."""

    file: str
    example: str | None


def key_for(relative_path: str | PurePath) -> str:
    path = _uncompressed(PurePath(relative_path))
    # The last part of "2.5" or "1.6tdi" is no extension.
    stem = path.with_suffix("") if path.suffix[1:2].isalpha() else path
    return normalise_key("/".join(stem.parts))


def _uncompressed(path: PurePath) -> PurePath:
    return path.with_suffix("") if path.suffix.lower() in _COMPRESSED else path


def format_by_name(path: str) -> Format:
    return _SUFFIXES.get(_uncompressed(PurePath(path)).suffix.lower(), "")


def why_not_a_model(path: str) -> str:
    return other_format(path) or NOT_A_MODEL


def list_directory(top: str, folder: str) -> Listing:
    with os.scandir(os.path.join(top, folder)) as entries:
        visible = sorted((e for e in entries if not e.name.startswith(".")), key=lambda e: e.name)
    files = {entry.name: entry.path for entry in visible if entry.is_file()}
    is_mlflow = MANIFEST in files
    examples = [name for wanted in EXAMPLES for name in files if name.lower() == wanted]
    ignored = _MLFLOW_FOLDERS if is_mlflow else ("__pycache__",)
    below = [os.path.join(folder, e.name) for e in visible if e.is_dir() and e.name not in ignored]
    listing = Listing({}, {}, below, os.path.join(folder, examples[0]) if examples else None)

    if is_mlflow:
        parts = PurePath(folder or os.path.basename(os.path.abspath(top))).parts
        with suppress(HotsetError):
            listing.models[folder] = normalise_key("/".join(parts))
    for name, path in files.items():
        if name in examples[:1] or (is_mlflow and _is_mlflows(name)):
            continue
        file = os.path.join(folder, name)
        try:
            if format_by_name(name) or detect(path):
                listing.models[file] = key_for(file)
            else:
                listing.skipped[file] = why_not_a_model(path)
        except HotsetError as error:
            listing.skipped[file] = str(error)
        except OSError as error:
            listing.skipped[file] = f"it cannot be read: {error.strerror}"
    return listing


def _is_mlflows(name: str) -> bool:
    stems = (MANIFEST, "model", "python_model", "conda", "python_env", "requirements")
    others = ("constraints", "input_example", "serving_input_example", "registered_model_meta")
    return name.partition(".")[0] in (*stems, *others, "environment_variables")


def walk(top: str) -> dict[str, Listing]:
    """Every directory's listing. One that several links lead to is listed once."""
    listings, visited, waiting = {}, set(), [""]
    while waiting:
        folder = waiting.pop()
        if (real := os.path.realpath(os.path.join(top, folder))) in visited:
            continue
        visited.add(real)
        try:
            listings[folder] = list_directory(top, folder)
        except OSError as error:
            listings[folder] = unreadable(folder, error)
        waiting += reversed(listings[folder].folders)
    return listings


def unreadable(folder: str, error: OSError) -> Listing:
    return Listing({}, {folder: f"it cannot be read: {error.strerror}"}, [], None)


def arrange(
    top: str, listings: Mapping[str, Listing]
) -> tuple[dict[str, list[Found]], dict[str, str]]:
    """The files for each key, of which there should be one; and why each other file is skipped."""
    by_key: dict[str, list[Found]] = {}
    skipped: dict[str, str] = {}
    for folder, listing in listings.items():
        example = next(_examples(folder, listings), None)
        skipped |= listing.skipped
        for file, key in listing.models.items():
            by_key.setdefault(key, []).append(Found(file, example))
    for key, found in by_key.items():
        if len(found) > 1:
            notes = [each for each in found if is_other_text(os.path.join(top, each.file))]
            models = [each for each in found if each not in notes] or found
            by_key[key] = [m for m in models if m.file.lower().endswith(_PREFERRED)] or models
            served = f"{quoted(by_key[key][0].file)} is the model for {quoted(key)}"
            skipped |= {each.file: served for each in found if each not in by_key[key]}
    return by_key, skipped


def _examples(folder: str, listings: Mapping[str, Listing]) -> Iterator[str]:
    """Nearest first."""
    for directory in folder, *map(str, PurePath(folder).parents):
        listing = listings.get("" if directory == "." else directory)
        if listing is not None and listing.example is not None:
            yield listing.example


def is_other_text(path: str) -> bool:
    """Whether it is text of some other kind, such as a README.txt, rather than a cut-off model."""
    if not path.lower().endswith(".txt"):
        return False
    try:
        with open(path, "rb") as file:
            start = file.read(5)
        return not b"tree\n".startswith(start) and not detect(path)
    except OSError:
        return False
