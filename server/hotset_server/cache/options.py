"""The kinds of option that a policy or predictor may declare."""

import math
from dataclasses import dataclass
from typing import Protocol

from hotset_core.errors import InvalidArgumentError, quoted, suggestion


class Option(Protocol):
    """A setting of a policy or predictor: its default and its parser."""

    @property
    def default(self) -> object: ...

    def parse(self, name: str, given: object) -> object:
        """The value to use. Text is accepted too, as flags and variables bring nothing else."""


@dataclass(frozen=True)
class Number:
    """A finite number within bounds."""

    default: float
    low: float
    high: float = math.inf

    def parse(self, name: str, given: object) -> float:
        try:
            number = float(str(given))
        except ValueError:
            number = math.nan
        if math.isfinite(number) and self.low <= number <= self.high:
            return number
        span = "up" if math.isinf(self.high) else f"to {self.high}"
        raise InvalidArgumentError(
            f"policy option {name} is {quoted(str(given))}; give a number from {self.low} {span}"
        )


@dataclass(frozen=True)
class Choice:
    """One of a few words, of which the first is the default."""

    words: tuple[str, ...]

    @property
    def default(self) -> str:
        return self.words[0]

    def parse(self, name: str, given: object) -> str:
        word = str(given)
        if word in self.words:
            return word
        hint = suggestion(word, self.words) or f"; choose {' or '.join(self.words)}"
        raise InvalidArgumentError(f"policy option {name} cannot be {quoted(word)}{hint}")


@dataclass(frozen=True)
class Live:
    """An object that the program hands in, and that no configuration file can spell."""

    default: None = None

    def parse(self, name: str, given: object) -> object:
        if isinstance(given, str | int | float | list | dict):
            raise InvalidArgumentError(f"{name} cannot be set among the policy options")
        return given
