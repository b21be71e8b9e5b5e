"""What a caller may ask of a prediction, besides its rows."""

from dataclasses import dataclass
from numbers import Integral

from hotset_core.errors import InvalidArgumentError, quoted


@dataclass(frozen=True, slots=True)
class RequestOptions:
    """The fields that single and batch requests share."""

    fallback: bool = True
    release: int | None = None
    explain: bool = False

    def __post_init__(self) -> None:
        if self.release is not None and not _is_release_number(self.release):
            raise InvalidArgumentError(
                f"release is {quoted(repr(self.release))}, which is not a release's number"
            )


def _is_release_number(item: object) -> bool:
    return isinstance(item, Integral) and not isinstance(item, bool) and 0 <= int(item) < 2**64
