"""Turns fitted estimators into model files: packed where that is exact, joblib where not."""

from typing import Any, NamedTuple

from hotset_store.model.interface import Artifact


class Conversion(NamedTuple):
    """An estimator as a model file, and why it was not packed if it was not."""

    artifact: Artifact
    reason: str
    """Why it stayed joblib; empty if it was packed."""


def convert(estimator: Any, *, sklearn_version: str = "") -> Conversion:
    """Raises InvalidArgumentError for anything but a fitted regressor with one output.

    `sklearn_version` is the one that pickled the estimator, which errors name if it is not ours.
    """
    # Imported here, since packing LightGBM's text, in this package, must not bring in joblib.
    from hotset_store.convert.conversion import pack_or_pickle

    return Conversion(*pack_or_pickle(estimator, sklearn_version))
