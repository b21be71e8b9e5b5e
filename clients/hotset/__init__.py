"""Hotset."""
