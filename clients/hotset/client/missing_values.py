"""Notices missing values that a caller may not have meant to send."""

import logging
from collections.abc import Collection, Iterable

import numpy as np

from hotset.null_rows import null_rows
from hotset_core.batch import Batch, Prices
from hotset_core.errors import quoted
from hotset_core.keys import fold
from hotset_protos.v1 import hotset_pb2 as pb

_log = logging.getLogger("hotset.client")

ALL_NULL = "every feature is null, so the price says little about this row"


class MissingValueLog:
    """Logs a warning the first time that each such mistake is made."""

    def __init__(self) -> None:
        self._logged: set[str] = set()

    def check_row(self, request: pb.PredictRequest, reply: pb.PredictResponse) -> None:
        if reply.missing:
            self._warn(row_warnings(request, reply))

    def check_batches(self, batches: Iterable[Batch], priced: Iterable[Prices]) -> None:
        for batch, prices in zip(batches, priced, strict=True):
            missing = {name: r for (kind, name), r in prices.flags.items() if kind == "missing"}
            self._warn(map(_not_sent, _unsent(missing, batch.columns)))
            if missing and ALL_NULL not in self._logged:
                flagged = np.flatnonzero(np.logical_or.reduce([*missing.values()]))
                self._warn([ALL_NULL] if len(null_rows(batch, flagged)) else [])

    def _warn(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            if warning not in self._logged:
                self._logged.add(warning)
                _log.warning("%s (logged once; see Prediction.missing)", warning)


def row_warnings(request: pb.PredictRequest, reply: pb.PredictResponse) -> list[str]:
    warnings = [_not_sent(name) for name in _unsent(reply.missing, request.features)]
    if reply.missing and not any(value.WhichOneof("kind") for value in request.features.values()):
        warnings.append(ALL_NULL)
    return warnings


def _unsent(missing: Iterable[str], sent: Collection[str]) -> list[str]:
    absent = [name for name in missing if name not in sent]
    alike = set(map(_fold_name, sent)) if absent else set()
    return [name for name in absent if _fold_name(name) not in alike]


def _fold_name(name: str) -> str:
    """Models match names whatever their case and spacing."""
    return "_".join(fold(name).split())


def _not_sent(name: str) -> str:
    return f"the model takes {quoted(name)}, which was not sent, so it was priced as missing"
