"""Reading a file only if that needs no disk and no network, so that an event loop may do it.

`read_if_cached` gives a file's bytes from `start` up to `end`, and its size, if Linux (5.12 or
later) holds its name and those pages. Otherwise, or without the extension, it gives None.
"""

try:
    from hotset_store.versioned._page_cache import read_if_cached
except ImportError:

    def read_if_cached(path: str, start: int, end: int, /) -> tuple[bytes, int] | None:
        return None


__all__ = ["read_if_cached"]
