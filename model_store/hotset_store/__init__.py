"""Segment keys, feature schemas, model files and the versioned store that holds them."""
