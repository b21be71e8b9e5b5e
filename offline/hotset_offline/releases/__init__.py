"""Checking a release against the live one before it goes live. docs/releases.md has the rules."""

from hotset_offline.releases.evidence import Sample, live_features
from hotset_offline.releases.reviewing import Comparison, Review, review, review_import

__all__ = ["Comparison", "Review", "Sample", "live_features", "review", "review_import"]
