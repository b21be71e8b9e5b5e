"""Rows in, prices out. It knows no transport, and runs on one event loop."""

from hotset_server.engine.engine import Answer, Engine, RowExplanation

__all__ = ["Answer", "Engine", "RowExplanation"]
