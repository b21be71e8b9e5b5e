"""The versioned store. docs/store.md describes its layout and what it guarantees."""

from hotset_store.versioned.opening import is_store, open_store
from hotset_store.versioned.store import Store

__all__ = ["Store", "is_store", "open_store"]
