"""Looking at a store, and ageing it, as its tests need to."""

import os
import time
from pathlib import Path

from hotset_store.versioned.head import digest, head_name
from tests.models import model

GOLDEN = Path(__file__).with_name("golden")


def price(store, key, release=None):
    """What the key's own current model answers, or None if it has none."""
    model_version = store.current(key, release)
    return model_version and store.load(model_version).predict_row(key, {"x": 0.0})[0]


def head_file(path, key):
    return path / head_name(digest(key))


def files(path, folder=""):
    return sorted(file for file in (path / folder).rglob("*") if file.is_file())


def age(path, days=2):
    then = time.time() - days * 86400
    for file in files(path):
        os.utime(file, (then, then))


def stage(store, prices, *, retire=(), **how):
    """Commit a release that does not go live, and return its number."""
    with store.draft("a test") as draft:
        for key, value in prices.items():
            draft.add(key, model(value))
        draft.retire(*retire)
        return draft.commit(**how or {"stage": True}).number
