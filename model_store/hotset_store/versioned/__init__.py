"""The versioned store. docs/store.md describes its layout and what it guarantees."""

from hotset_store.versioned.draft import Draft
from hotset_store.versioned.opening import is_store, open_store
from hotset_store.versioned.release import Reason, Release
from hotset_store.versioned.store import Store
from hotset_store.versioned.summary import FeatureSummary, Figures, InputFile, Summary

__all__ = [
    "Draft",
    "FeatureSummary",
    "Figures",
    "InputFile",
    "Reason",
    "Release",
    "Store",
    "Summary",
    "is_store",
    "open_store",
]
