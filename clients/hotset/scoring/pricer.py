"""What batch scoring needs of the models, whether they are on a server or in this process."""

from collections.abc import Sequence
from typing import Protocol

from hotset_core.batch import Batch, Prices
from hotset_core.schema import Description


class Pricer(Protocol):
    """Describes models and prices batches, by the release that is named or else the live one.

    Both raise NotFoundError for a release that is unknown or pruned.
    """

    def describe(self, segments: Sequence[str] = (), *, release: int | None = None) -> Description:
        """The segment columns, and every feature that these segments' models ask of a caller.

        Segments that have no readable model add nothing.
        """

    def price(
        self,
        batch: Batch,
        *,
        fallback: bool = True,
        bulk: bool = False,
        release: int | None = None,
        explain: bool = False,
    ) -> Prices:
        """Price a batch of any size, loading each of its models at most once.

        A `bulk` batch never displaces the models that online traffic is using.
        """
