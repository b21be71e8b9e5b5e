"""A catalog snapshot: the sorted hashes of some keys behind a filter, and its file."""

import json
import struct
from collections.abc import Mapping
from itertools import accumulate, pairwise
from typing import Literal, Self

import numpy as np
from xxhash import xxh3_64_intdigest, xxh3_128_intdigest

from hotset_core.errors import DataLossError
from hotset_store.versioned.catalog.bloom import Bloom, Hashes
from hotset_store.versioned.catalog.index import BinarySearch, LearnedIndex
from hotset_store.versioned.catalog.sandwich import Sandwich

FilterKind = Literal["plain", "sandwiched"]

VERSION = 1
FILTER_BITS_PER_KEY = 10
# Below this, halving finds a hash sooner than the model can be evaluated.
LEARNED_FROM = 50_000

_MAGIC = b"\x89HOTCAT\n"
# Magic, and the checksum of all that follows: version, header size, header, hashes, filter.
_SEAL = struct.Struct("<8sQ")
_SIZES = struct.Struct("<II")


def hash_key(key: str) -> int:
    """The first half of the digest that names the key's files."""
    return xxh3_128_intdigest(key.encode()) >> 64


class Snapshot:
    """An immutable set of key hashes, with a filter that rejects most other keys early."""

    def __init__(self, hashes: Hashes, key_filter: Bloom | Sandwich, label: str) -> None:
        self.hashes = hashes
        self.label = label
        self._filter = key_filter
        self._index = (LearnedIndex if len(hashes) >= LEARNED_FROM else BinarySearch)(hashes)

    @classmethod
    def of(cls, hashes: Hashes, label: str, keys: Mapping[int, str] | None = None) -> Self:
        """The filter is the sandwiched kind if there are `keys`, by hash, for it to learn from."""
        hashes = np.unique(hashes)
        nbytes = len(hashes) * FILTER_BITS_PER_KEY // 8 + 1
        key_filter = Bloom.of(hashes, nbytes) if keys is None else Sandwich.of(hashes, nbytes, keys)
        return cls(hashes, key_filter, label)

    def holds(self, key: str, hashed: int) -> bool:
        return self._filter.admits(key, hashed) and hashed in self._index

    def encode(self) -> bytes:
        parts = [self.hashes.astype("<u8").tobytes(), *self._filter.parts]
        kind = "plain" if isinstance(self._filter, Bloom) else "sandwiched"
        sizes = [len(part) for part in parts]
        header = json.dumps({"label": self.label, "filter": kind, "parts": sizes}).encode()
        header += b" " * (-len(header) % 8)  # The hashes are searched where they lie.
        sealed = b"".join([_SIZES.pack(VERSION, len(header)), header, *parts])
        return _SEAL.pack(_MAGIC, xxh3_64_intdigest(sealed)) + sealed

    @classmethod
    def decode(cls, data: bytes) -> Self:
        sealed = memoryview(data)[_SEAL.size :]
        if data[: _SEAL.size] != _SEAL.pack(_MAGIC, xxh3_64_intdigest(sealed)):
            raise DataLossError("its checksum does not match")
        version, header_size = _SIZES.unpack_from(sealed)
        if version > VERSION:
            raise DataLossError(
                f"it has format {version}, and this hotset reads up to {VERSION}; upgrade hotset"
            )
        body_start = _SIZES.size + header_size
        header = json.loads(bytes(sealed[_SIZES.size : body_start]))
        edges = accumulate(header["parts"], initial=body_start)
        stored, *parts = (sealed[start:stop] for start, stop in pairwise(edges))
        hashes = np.frombuffer(stored, "<u8").astype(np.uint64, copy=False)
        key_filter = Bloom(parts) if header["filter"] == "plain" else Sandwich(parts)
        return cls(hashes.view(np.uint64), key_filter, header["label"])
