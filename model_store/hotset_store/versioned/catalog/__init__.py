"""A compact set of segment keys, which can say for sure that a segment is not in it."""
