"""What a predictor is: it sees every request, and guesses when each key will be back."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

from hotset_server.cache.context import Context, Key, SavedState
from hotset_server.cache.options import Option


class Predictor(ABC):
    """Predicts the number of each key's next request.

    Runs behind an `IsolatedPredictor`, so it may raise or stall without harm.

    In the server its methods run on a thread of their own, one at a time and a little behind the
    traffic. It therefore takes the time from `observe`, never from the context's clock.
    """

    OPTIONS: ClassVar[Mapping[str, Option]] = {}
    LIBRARIES: ClassVar[tuple[str, ...]] = ()
    """Heavy packages that it imports, for which the server must leave memory."""
    NEEDS_FUTURE: ClassVar[bool] = False

    def __init__(self, context: Context) -> None:  # noqa: B027
        """Raises InvalidArgumentError if the options do not suffice."""

    @abstractmethod
    def observe(self, key: Key, now: int) -> None:
        """Note that request number `now` was for `key`."""

    @abstractmethod
    def predict(self, keys: Sequence[Key]) -> Sequence[float]:
        """The number of the next request for each key; infinity if none is expected.

        An answer stands until its key is requested again, or `epoch` changes. Among keys with
        equal answers, the least recently used goes first.
        """

    @property
    def epoch(self) -> int:
        """Changes when all earlier answers go stale at once. Read on the cache's thread."""
        return 0

    @property
    def overhead_bytes(self) -> int:
        """Read on the cache's thread."""
        return 0

    def save_state(self) -> SavedState:
        return {}

    def load_state(self, saved: SavedState) -> None:  # noqa: B027
        """Take up what `save_state` returned. May raise if it is unfit."""

    def close(self) -> None:  # noqa: B027
        """Stop any background work."""
