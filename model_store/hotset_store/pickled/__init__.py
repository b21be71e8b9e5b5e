"""Pickled estimators, served by their own `predict`."""
