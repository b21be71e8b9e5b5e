"""What a cache has learned, and its hot set, in a file that outlives the process.

    magic (8 bytes) | version (u32) | XXH3-64 of the rest (u64) | header length (u32)
    header: JSON {"hot": [key, ...], "values": {...}, "arrays": [[name, dtype, shape], ...]}
    the arrays' bytes, in that order

Numbers are little-endian. Keys must be text.
"""

import json
import logging
import math
import os
import struct
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from xxhash import xxh3_64_intdigest

from hotset_server.cache.context import SavedState
from hotset_server.cache.core import Cache

log = logging.getLogger(__name__)

VERSION = 1
_MAGIC = b"HOTSETCS"
_PREFIX = struct.Struct("<8sIQ")
_LENGTH = struct.Struct("<I")


def snapshot(cache: Cache[str, Any]) -> bytes:
    """Call this on the cache's own thread; `save` may then run on any."""
    saved = cache.save_state()
    arrays = {name: value for name, value in saved.items() if isinstance(value, np.ndarray)}
    header = {
        "hot": [resident.key for resident in cache.residents()],
        "values": {name: value for name, value in saved.items() if name not in arrays},
        "arrays": [[name, array.dtype.str, array.shape] for name, array in arrays.items()],
    }
    text = json.dumps(header, separators=(",", ":")).encode()
    body = b"".join([_LENGTH.pack(len(text)), text, *(a.tobytes() for a in arrays.values())])
    return _PREFIX.pack(_MAGIC, VERSION, xxh3_64_intdigest(body)) + body


def save(path: str | Path, data: bytes) -> None:
    """Replace the file in one step, so that a crash leaves the old state or the new."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with open(descriptor, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(descriptor)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def restore(cache: Cache[str, Any], path: str | Path) -> list[str]:
    """Load the saved state into the cache, and return the keys it held, best first.

    A file that cannot be used is ignored with a warning. One written under another policy gives
    its hot set alone.
    """
    try:
        hot, saved = _decode(Path(path).read_bytes())
        cache.load_state(saved)
    except FileNotFoundError:
        return []
    except (OSError, ValueError, TypeError, LookupError, struct.error) as error:
        log.warning("ignoring the saved cache state in %s: %s", path, error)
        return []
    return hot


def _decode(data: bytes) -> tuple[list[str], SavedState]:
    if len(data) < _PREFIX.size or not data.startswith(_MAGIC):
        raise ValueError("it is damaged, or some other kind of file")
    _, version, checksum = _PREFIX.unpack_from(data)
    if version > VERSION:
        raise ValueError(f"a newer Hotset wrote it (format {version}; this one reads {VERSION})")
    body = memoryview(data)[_PREFIX.size :]
    if xxh3_64_intdigest(body) != checksum:
        raise ValueError("it is damaged (wrong checksum)")
    offset = _LENGTH.size + _LENGTH.unpack_from(body)[0]
    header = json.loads(bytes(body[_LENGTH.size : offset]))
    saved = dict(header["values"])
    for name, dtype, shape in header["arrays"]:
        array = np.frombuffer(body, dtype, math.prod(shape), offset)
        saved[name] = array.reshape(shape).copy()
        offset += array.nbytes
    return [str(key) for key in header["hot"]], saved
