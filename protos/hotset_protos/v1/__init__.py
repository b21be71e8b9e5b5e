"""The `hotset.v1` API."""
