"""Logs, as text or JSON, on standard error.

Libraries put the values that they choke on into exceptions and warnings, and those may be
callers' features. So of either we log the kind and the place, and never the words.
"""

import asyncio
import json
import logging
import traceback
import warnings
from datetime import UTC, datetime
from typing import Any

announcements = logging.getLogger("hotset_server.addresses")
"""Shown at every level, since scripts wait for the addresses that it gives."""

_OURS = ("hotset", "hotset_offline", "hotset_server", "hotset_store")

_log = logging.getLogger(__name__)


def configure(log_format: str, log_level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if log_format == "json" else _Text())
    level = logging.getLevelNamesMapping()[log_level.upper()]
    # Libraries' debug lines quote requests and credentials.
    logging.basicConfig(level=max(level, logging.WARNING), handlers=[handler], force=True)
    for name in _OURS:
        logging.getLogger(name).setLevel(level)
    announcements.setLevel(logging.INFO)
    warnings.showwarning = _log_warning


def log_loop_failure(_: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """In place of asyncio's own handler, which prints the exception's words."""
    _log.error("%s", context["message"], exc_info=context.get("exception"))


def _log_warning(
    message: object,
    category: type[Warning],
    filename: str,
    lineno: int,
    file: object = None,
    line: object = None,
) -> None:
    _log.warning("%s at %s:%d", category.__name__, filename, lineno)


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = f"{self.formatTime(record)} {record.levelname} {record.getMessage()}"
        return "\n".join([line, *_trace(record)])


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if trace := _trace(record):
            entry["exception"] = "\n".join(trace)
        return json.dumps(entry)


def _trace(record: logging.LogRecord) -> list[str]:
    if not record.exc_info or (error := record.exc_info[1]) is None:
        return []
    frames = "".join(traceback.format_tb(error.__traceback__)).splitlines()
    return ["Traceback (most recent call last):", *frames, type(error).__name__]
