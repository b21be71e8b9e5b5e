"""A byte-budget cache that learns what to keep. It knows keys, sizes, costs and a clock."""

from hotset_server.cache.core import Cache, CacheStats, Resident

__all__ = ["Cache", "CacheStats", "Resident"]
