"""From a location to a store."""

import os
import re
from importlib.util import find_spec

from hotset_core.errors import InvalidArgumentError, quoted
from hotset_store.versioned.directory import Directory
from hotset_store.versioned.manifest import MANIFEST, Manifest, create_manifest, no_store
from hotset_store.versioned.migration import first_manifest
from hotset_store.versioned.store import Store

# One slash is what is left of a URL that has been through pathlib.
_URL = re.compile(r"[a-z][a-z0-9+]+://|s3:/", re.IGNORECASE)


def is_store(directory: str) -> bool:
    return os.path.isfile(os.path.join(directory, MANIFEST))


def is_bucket(location: str) -> bool:
    """Refuses a URL that cannot be opened, so that it is never taken for a directory's name."""
    if not _URL.match(location):
        return False
    if not location.lower().startswith("s3://"):
        raise InvalidArgumentError(
            f"{quoted(location)} is neither a directory nor s3://bucket/prefix"
        )
    if not find_spec("obstore"):
        raise InvalidArgumentError('a store in S3 needs the s3 extra: pip install "hotset[s3]"')
    return True


def open_store(location: str | os.PathLike[str], *, create: bool = False) -> Store:
    location = os.fspath(location)
    if is_bucket(location):
        return _open_bucket(location, create)
    blobs = Directory(location)
    if not is_store(location):
        _refuse_occupied(location)
        if not create:
            raise no_store(location)
        create_manifest(blobs, first_manifest(blobs) if os.path.isdir(location) else Manifest())
    return Store(blobs)


def _open_bucket(location: str, create: bool) -> Store:
    from hotset_store.versioned.s3.bucket import Bucket

    bucket = Bucket(location)
    if create and bucket.get(MANIFEST) is None:
        bucket.check_conditional_writes()
        create_manifest(bucket, first_manifest(bucket))
    return Store(bucket)


def _refuse_occupied(location: str) -> None:
    from hotset_store.folder import model_files

    if not location:
        raise InvalidArgumentError("the store's location is empty; name a directory")
    if os.path.isfile(location):
        raise InvalidArgumentError(f"{location} is a file; a store is a directory")
    if os.path.isdir(location) and model_files.scan(location):
        raise InvalidArgumentError(
            f"{location} is a plain folder of models, which Hotset never writes to; give the "
            "store a directory of its own, and `hotset import` them into it"
        )
