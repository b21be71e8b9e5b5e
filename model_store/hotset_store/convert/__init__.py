"""Turns fitted estimators into model files: packed where that is exact, joblib where not."""

from typing import TYPE_CHECKING, Any, NamedTuple

from hotset_store.model.interface import Artifact

if TYPE_CHECKING:
    from hotset_store.formats.example import Example
    from hotset_store.pickled.caller import TargetTransform


class Conversion(NamedTuple):
    """An estimator as a model file, and why it was not packed if it was not."""

    artifact: Artifact
    reason: str
    """Why it stayed joblib; empty if it was packed."""


def convert(
    estimator: Any, example: "Example | None" = None, transform: "TargetTransform" = ""
) -> Conversion:
    """Raises InvalidArgumentError for anything but a fitted regressor with one output."""
    # Imported here, since `hotset train`, which uses this package, needs none of it.
    from hotset_store.convert.conversion import pack_or_pickle

    return pack_or_pickle(estimator, example, transform)[0]
