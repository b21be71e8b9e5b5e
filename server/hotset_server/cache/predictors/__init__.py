"""Predictors of the next request for a key, one to a file, named in `cache.registry`."""
