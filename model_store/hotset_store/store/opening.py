"""From a location to a store."""

import os

from hotset_store.errors import InvalidArgumentError
from hotset_store.store.directory import Directory
from hotset_store.store.manifest import MANIFEST, create_manifest, no_store
from hotset_store.store.store import Store


def is_store(location: str) -> bool:
    return os.path.isfile(os.path.join(location, MANIFEST))


def open_store(location: str | os.PathLike[str], *, create: bool = False) -> Store:
    location = os.fspath(location)
    blobs = Directory(location)
    if not is_store(location):
        if not create:
            raise no_store(location)
        _refuse_occupied(location)
        create_manifest(blobs)
    return Store(blobs)


def _refuse_occupied(location: str) -> None:
    from hotset_store import loose

    if os.path.isfile(location):
        raise InvalidArgumentError(f"{location} is a file; a store is a directory")
    if os.path.isdir(location) and loose.scan(location):
        raise InvalidArgumentError(
            f"{location} is a plain folder of models, which Hotset never writes to; "
            "give the store a directory of its own"
        )
