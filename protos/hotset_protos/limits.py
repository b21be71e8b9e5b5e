"""What one message may hold. The server refuses more, and the clients split batches to fit."""

MAX_MESSAGE_BYTES = 4 * 2**20
MAX_ROWS = 2**16
MAX_FEATURES = 2**12
MAX_LABELS = 2**17
"""Entries in all the dictionaries of one batch."""
MAX_LISTED = 1000
"""Segments that one call may name or list, other than in a batch."""

SWEEP_SEGMENTS = 32
"""A batch over more segments than this is bulk work, whether it says so or not."""

OVERLOADED = "overloaded"
"""Opens the message of a RESOURCE_EXHAUSTED that is worth retrying."""
