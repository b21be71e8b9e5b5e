"""From what `--store` names to a source of models."""

import logging
import os
import sys
from collections.abc import Callable, Iterator, Sequence

from hotset_core.schema import Feature
from hotset_core.sizes import GIB
from hotset_store.folder.source import Folder
from hotset_store.model.interface import Model
from hotset_store.source import Catalogued, ModelVersion, Source
from hotset_store.versioned import is_store, open_store
from hotset_store.versioned.opening import is_bucket

_log = logging.getLogger(__name__)


def open_source(
    location: str, disk_cache: str | None = None, disk_cache_size: int = 10 * GIB
) -> Source:
    """The disk cache is for a bucket's models. It relies on POSIX locks."""
    if is_bucket(location) and sys.platform != "win32":
        from hotset_store.versioned.s3.remote import RemoteStore

        return RemoteStore(location, disk_cache, disk_cache_size)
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
    return _EmptyDirectory(location, folder)


class _EmptyDirectory:
    """A directory with no models, which becomes a store if something is published to it."""

    def __init__(self, location: str, folder: Folder) -> None:
        self._location = location
        self._source: Source = folder

    @property
    def segment_by(self) -> tuple[str, ...]:
        return self._source.segment_by

    @property
    def release(self) -> int | None:
        return self._source.release

    def current(self, key: str, release: int | None = None) -> ModelVersion | None:
        return self._source.current(key, release)

    def check_release(self, release: int) -> None:
        self._source.check_release(release)

    def lacks(self, key: str, release: int | None = None) -> bool:
        return isinstance(self._source, Catalogued) and self._source.lacks(key, release)

    def current_at_once(self, key: str, release: int | None) -> ModelVersion | None:
        source = self._source
        return source.current_at_once(key, release) if isinstance(source, Catalogued) else None

    def largest_segments(self, limit: int) -> list[str]:
        return self._source.largest_segments(limit)

    def keys(self) -> Iterator[str]:
        return self._source.keys()

    def load(self, model_version: ModelVersion, explain: bool = False) -> Model:
        return self._source.load(model_version, explain)

    def load_at_once(self, model_version: ModelVersion) -> Model | None:
        return self._source.load_at_once(model_version)

    def features(self, model_version: ModelVersion) -> tuple[Feature, ...] | None:
        return self._source.features(model_version)

    def changes(self, in_use: Callable[[], Sequence[str]]) -> set[str] | None:
        if isinstance(self._source, Folder) and is_store(self._location):
            store = open_store(self._location)
            store.changes()
            self._source = store
            return None
        return self._source.changes(in_use)
