"""Users' own model files in a plain folder, where `vw/golf.joblib` is the segment `vw/golf`."""

import os
from pathlib import PurePath

from hotset_store.keys import normalise_key

SUFFIXES = (".joblib", ".pkl", ".txt")


def is_model_name(name: str) -> bool:
    return name.lower().endswith(SUFFIXES) and not name.startswith(".")


def key_for(relative_path: str | PurePath) -> str:
    return normalise_key("/".join(PurePath(relative_path).with_suffix("").parts))


def scan(folder: str) -> list[str]:
    return [n for _, _, names in os.walk(folder) for n in names if is_model_name(n)]
