"""A window of rows that has been read and is ready to price."""

import time
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray

from hotset.request_options import RequestOptions
from hotset.scoring.pricer import Pricer
from hotset_core.batch import Batch, Outcome, Prices, Rows, Texts
from hotset_core.errors import (
    DataLossError,
    DeadlineExceededError,
    InvalidArgumentError,
    NotFoundError,
    UnavailableError,
    error_for,
)

# These say nothing about a row, so if they last the job stops, to be resumed, and fails no row.
_TRANSIENT_STATUSES = (UnavailableError.status, DeadlineExceededError.status)
_PAUSE_SECONDS = (0.5, 1, 1, 2, 2, 4, 4, 8, 8)
# What a row can meet if its release is pruned while it is being priced.
_PRUNED_STATUSES = (NotFoundError.status, DataLossError.status)


@dataclass(slots=True)
class PreparedWindow:
    """A window's usable rows in batches, with its other rows already failed."""

    segments: Texts
    prices: Prices
    refused: NDArray[np.bool_]
    all_null: NDArray[np.bool_]
    """Rows that have no value for any feature."""
    batches: list[tuple[Rows, Batch]] = field(default_factory=list)
    taken_as_missing: list[tuple[str, Rows]] = field(default_factory=list)
    """A feature, and the rows in which it is unreadable and is sent as null."""
    failed_as_unreadable: int = 0
    """Rows that were refused for an unreadable cell and for nothing else."""

    @classmethod
    def of(cls, segments: Texts) -> Self:
        rows = len(segments)
        return cls(segments, Prices.blank(rows), np.zeros(rows, np.bool_), np.zeros(rows, np.bool_))

    def refuse(self, rows: Rows, reasons: Texts) -> None:
        """Fail these rows. One that has failed already keeps its first reason."""
        fresh = ~self.refused[rows]
        self.prices.codes[rows[fresh]] = reasons.codes[fresh] + len(self.prices.outcomes)
        self.prices.outcomes += [
            Outcome(status=InvalidArgumentError.status, error=reason) for reason in reasons.labels
        ]
        self.refused[rows] = True

    def price(self, pricer: Pricer, options: RequestOptions) -> Prices:
        """Fill in `prices`. The batches are let go as they are priced."""
        self.prices.release = release = options.release
        while self.batches:
            rows, batch = self.batches.pop(0)
            self.prices.fill(rows, _price(pricer, batch, options))
        if release is not None and any(o.status in _PRUNED_STATUSES for o in self.prices.outcomes):
            pricer.describe(release=release)  # Raises if it has been pruned.
        return self.prices


def _price(pricer: Pricer, batch: Batch, options: RequestOptions) -> Prices:
    """Send the batch again while the store is out of reach for any of its rows."""
    pauses = iter(_PAUSE_SECONDS)
    while True:
        prices = pricer.price(
            batch,
            fallback=options.fallback,
            bulk=True,
            release=options.release,
            explain=options.explain,
        )
        failure = next((o for o in prices.outcomes if o.status in _TRANSIENT_STATUSES), None)
        if failure is None:
            return prices
        if (pause := next(pauses, None)) is None:
            raise error_for(failure.status, failure.error)
        time.sleep(pause)
