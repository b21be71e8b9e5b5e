"""What a caller may ask of a prediction, besides its rows."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from hotset_core.errors import HotsetError, InvalidArgumentError, quoted
from hotset_protos.v1 import hotset_pb2 as pb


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

    def fields(self) -> dict[str, Any]:
        return {"no_fallback": not self.fallback, "release": self.release, "explain": self.explain}

    def check_release(
        self, reply: pb.PredictResponse | pb.PredictBatchResponse | pb.DescribeResponse
    ) -> None:
        """A server ignores fields that it does not know, and would answer from its own models."""
        if self.release is not None and release_of(reply) != self.release:
            raise HotsetError(f"the server is too old to answer from release {self.release}")

    def check_explained(self, explained: bool) -> None:
        if self.explain and not explained:
            raise HotsetError("the server is too old to explain a price")


def release_of(
    reply: pb.PredictResponse | pb.PredictBatchResponse | pb.DescribeResponse,
) -> int | None:
    return reply.release if reply.HasField("release") else None


def _is_release_number(item: object) -> bool:
    return isinstance(item, Integral) and not isinstance(item, bool) and 0 <= int(item) < 2**64
