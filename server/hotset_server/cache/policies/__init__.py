"""Eviction policies, one to a file. `cache.registry` gives them their names."""
