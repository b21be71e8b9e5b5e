import os
import time

import pytest


@pytest.fixture(autouse=True)
def _unsynced(monkeypatch):
    """No test here cuts the power, and syncing is most of their time."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture
def skip_ahead(monkeypatch):
    """Moves the monotonic clock on by some seconds."""
    monotonic, skipped = time.monotonic, []
    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + sum(skipped))
    return skipped.append
