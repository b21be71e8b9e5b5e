"""The features that a model takes."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, slots=True)
class Feature:
    name: str
    kind: Literal["number", "category"]
    unit: str = ""
    """The unit or currency that the training file wrote beside the numbers, if any."""
    key_part: int | None = None
    """Set if callers do not send the value, because it is this part of the requested key."""


@dataclass(frozen=True, slots=True)
class Description:
    """What a caller must send: the store's segment columns, and some models' features."""

    segment_by: tuple[str, ...]
    features: tuple[Feature, ...]
