"""Replaying traffic, and choosing a policy and a budget from it."""
