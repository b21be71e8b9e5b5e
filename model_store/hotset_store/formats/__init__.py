"""Readers of other libraries' model files, which need none of those libraries."""
