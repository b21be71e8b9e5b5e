"""What a release records of the data behind it. It holds figures only, never a row."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self


class InputFile(NamedTuple):
    """A file that a release was made from. A pipe has neither size nor digest."""

    name: str
    bytes: int | None
    sha256: str | None

    @classmethod
    def of(cls, path: str | os.PathLike[str]) -> Self:
        if not os.path.isfile(path):
            return cls(os.fspath(path), None, None)
        with open(path, "rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
            return cls(os.fspath(path), os.fstat(file.fileno()).st_size, digest)


class FeatureSummary(NamedTuple):
    """One column that callers send, as training found it."""

    name: str
    kind: str
    importance: float
    """Its share of how far the global model's prices move when a column is shuffled."""
    fill_rate: float
    """The share of rows in which it had a value."""


class Figures(NamedTuple):
    """The size, price level and held-out error of one segment, or of all the rows."""

    rows: int
    price_level: float
    """The median of the target."""
    rows_held_out: int = 0
    mae: float | None = None
    median_relative_error: float | None = None
    coverage: float | None = None


@dataclass(frozen=True, slots=True)
class Summary:
    """The inputs of a release and, if it was trained, what training measured."""

    files: tuple[InputFile, ...] = ()
    target: str | None = None
    features: tuple[FeatureSummary, ...] = ()
    overall: Figures | None = None
    segments: Mapping[str, Figures] = field(default_factory=dict)
    """Each segment that got a model."""
    target_unit: str = ""
    """The currency or multiplier that the training file wrote beside its prices, if any."""

    def to_json(self) -> dict[str, Any]:
        return {
            "files": [file._asdict() for file in self.files],
            "target": self.target,
            "target_unit": self.target_unit,
            "features": [feature._asdict() for feature in self.features],
            "overall": self.overall and self.overall._asdict(),
            "segments": {key: figures._asdict() for key, figures in self.segments.items()},
        }

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> Self:
        return cls(
            tuple(InputFile(**file) for file in record["files"]),
            record["target"],
            tuple(FeatureSummary(**feature) for feature in record["features"]),
            record["overall"] and Figures(**record["overall"]),
            {key: Figures(**figures) for key, figures in record["segments"].items()},
            record["target_unit"],
        )
