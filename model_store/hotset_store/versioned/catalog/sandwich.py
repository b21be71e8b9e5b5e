"""A sandwiched learned Bloom filter (Mitzenmacher, 2018).

A Bloom filter, then a classifier, then a backup filter for the members that the classifier turns
away, so that no member is ever missed. The classifier is naive Bayes over hashed trigrams. A store
knows only its members, so it learns against decoys: those misspelt, spliced, and random text.
"""

import random
import string
from collections.abc import Iterator, Mapping, Sequence
from typing import Self

import numpy as np

from hotset_store.versioned.catalog.bloom import Bloom, Hashes, Part, false_positive_rate

_SAMPLE = 10_000
_MAX_WEIGHTS = 4093
_LETTERS = string.ascii_lowercase + string.digits + " /"
# Odd, so that multiplying permutes the hashes: the two filters must not err on the same keys.
_REHASH = 0x9E3779B97F4A7C15


class Sandwich:
    """A membership filter: two Bloom filters with a trigram classifier between them."""

    def __init__(self, parts: Sequence[Part]) -> None:
        initial, threshold, weights, backup = self.parts = parts
        self._initial, self._backup = Bloom([initial]), Bloom([backup])
        self._threshold = int.from_bytes(threshold, "little", signed=True)
        self._weights = memoryview(weights).cast("b")

    @classmethod
    def of(cls, hashes: Hashes, nbytes: int, keys: Mapping[int, str]) -> Self:
        """A member whose hash is not among the `keys` goes straight to the backup."""
        rng = random.Random(0)
        sample = rng.sample(sorted(keys.values()), min(len(keys), _SAMPLE)) or [""]
        weights = _fit(sample, list(_decoys(sample, rng)), min(nbytes // 16 | 1, _MAX_WEIGHTS))
        scores = np.array(
            [_score(keys[h], weights) if h in keys else -np.inf for h in hashes.tolist()]
        )
        decoys = np.array([_score(decoy, weights) for decoy in _decoys(sample, rng)])
        nbytes = max(nbytes - len(weights) - 5, 2)
        _, threshold, backup_bytes = min(_designs(scores, decoys, nbytes))
        initial = Bloom.of(hashes, nbytes - backup_bytes)
        backup = Bloom.of(hashes[scores < threshold] * np.uint64(_REHASH), backup_bytes)
        packed_threshold = threshold.to_bytes(4, "little", signed=True)
        return cls([*initial.parts, packed_threshold, bytes(weights), *backup.parts])

    def admits(self, key: str, hashed: int) -> bool:
        return self._initial.admits(key, hashed) and (
            _score(key, self._weights) >= self._threshold
            or self._backup.admits(key, hashed * _REHASH % 2**64)
        )


def _trigrams(key: str, slots: int) -> list[int]:
    text = b"^" + key.encode() + b"$"
    triples = zip(text, text[1:], text[2:], strict=False)
    return [(a << 16 | b << 8 | c) * 2654435761 % 2**32 * slots >> 32 for a, b, c in triples]


def _score(key: str, weights: memoryview) -> int:
    return sum(weights[slot] for slot in _trigrams(key, len(weights)))


def _fit(members: Sequence[str], decoys: Sequence[str], slots: int) -> memoryview:
    def shares(keys: Sequence[str]) -> np.ndarray:
        seen = np.array([slot for key in keys for slot in _trigrams(key, slots)], np.intp)
        return (np.bincount(seen, minlength=slots) + 0.5) / (len(seen) + 0.5 * slots)

    log_odds = np.log(shares(members) / shares(decoys))
    return memoryview(np.clip(np.round(16 * log_odds), -127, 127).astype(np.int8).data)


def _decoys(members: Sequence[str], rng: random.Random) -> Iterator[str]:
    for key in members:
        at, other = rng.randrange(len(key) + 1), rng.choice(members)
        yield key[:at] + rng.choice(_LETTERS) + key[at + 1 :]
        yield key[:at] + other[rng.randrange(len(other) + 1) :] + rng.choice(_LETTERS)
        yield "".join(rng.choices(_LETTERS, k=len(key)))


def _designs(
    scores: np.ndarray, decoys: np.ndarray, nbytes: int
) -> Iterator[tuple[float, int, int]]:
    """The expected false positive rate for each threshold and size of backup worth trying."""
    known = np.append(scores[np.isfinite(scores)], 0)
    for threshold in map(int, np.quantile(known, np.linspace(0, 0.9, 46))):
        passed, missed = float(np.mean(decoys >= threshold)), int(np.sum(scores < threshold))
        for backup_bytes in map(int, np.linspace(1, nbytes - 1, 50)):
            behind = passed + (1 - passed) * false_positive_rate(missed, backup_bytes)
            initial = false_positive_rate(len(scores), nbytes - backup_bytes)
            yield initial * behind, threshold, backup_bytes
