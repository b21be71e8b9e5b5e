"""From what `--store` names to a source of models."""

import logging
import os
from collections.abc import Callable, Sequence

from hotset_store.folder import Folder
from hotset_store.model import Model
from hotset_store.schema import Feature
from hotset_store.source import Release, Source
from hotset_store.store import is_store, open_store

_log = logging.getLogger(__name__)


def open_source(location: str) -> Source:
    if not os.path.isdir(location) or is_store(location):
        return open_store(location)
    if folder := Folder(location):
        _log.info(
            "%s is a plain folder of %d models; `hotset import` makes them smaller and faster",
            location,
            len(folder),
        )
        return folder
    _log.warning("%s holds no models yet; `hotset train` or `hotset import` adds some", location)
    return _Vacant(location, folder)


class _Vacant:
    """A directory with no models, which becomes a store if something is published to it."""

    def __init__(self, location: str, folder: Folder) -> None:
        self._location = location
        self._source: Source = folder

    @property
    def segment_by(self) -> tuple[str, ...]:
        return self._source.segment_by

    def current(self, key: str) -> Release | None:
        return self._source.current(key)

    def load(self, release: Release) -> Model:
        return self._source.load(release)

    def features(self, release: Release) -> tuple[Feature, ...] | None:
        return self._source.features(release)

    def changes(self, in_use: Callable[[], Sequence[str]]) -> set[str] | None:
        if isinstance(self._source, Folder) and is_store(self._location):
            store = open_store(self._location)
            store.changes()
            self._source = store
            return None
        return self._source.changes(in_use)
