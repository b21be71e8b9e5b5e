"""Packs an estimator, and keeps the result only if it predicts what the original does."""

import warnings
from typing import Any

from hotset_store import modelfile
from hotset_store.convert import Conversion, catboost
from hotset_store.convert.annotation import annotate
from hotset_store.convert.families import blueprint_of, with_inverse
from hotset_store.convert.folding import columns_of
from hotset_store.convert.probes import agreement, compare
from hotset_store.formats.example import Example
from hotset_store.model.interface import Artifact
from hotset_store.packed.blueprint import UnpackableError
from hotset_store.packed.writer import pack
from hotset_store.pickled.caller import INVERSES, TargetTransform
from hotset_store.pickled.checking import difference
from hotset_store.pickled.estimators import CATBOOST, nested
from hotset_store.pickled.examining import Examined
from hotset_store.pickled.model import error_summary
from hotset_store.pickled.pickles import examine_saved
from hotset_store.pickled.sklearn_internals import class_of
from hotset_store.pickled.stored import store_estimator


def pack_or_pickle(
    estimator: Any, example: Example | None, transform: TargetTransform, saved_by: str = ""
) -> tuple[Conversion, list[str]]:
    """The model file, and any warnings. `saved_by` is the scikit-learn that pickled it."""
    with warnings.catch_warnings():
        # Probe rows are odd on purpose, and estimators say so.
        warnings.simplefilter("ignore")
        examined = examine_saved(estimator, example, transform, saved_by)
        try:
            return Conversion(_pack(examined), ""), examined.warnings
        except UnpackableError as error:
            reason = str(error)
        except Exception as error:
            # Converters read attributes that a library is free to change in any release.
            reason = f"it is not built as the converter expects ({error_summary(error)})"
        return Conversion(store_estimator(examined, reason), reason), examined.warnings


def _pack(examined: Examined) -> Artifact:
    caller, example = examined.caller, examined.example
    signature = caller.signature
    *_, last = nested(caller.estimator)
    if class_of(last) in CATBOOST:
        signature = catboost.with_hashed_labels(signature, last)
    blueprint = blueprint_of(caller.estimator, columns_of(signature))
    if caller.transform:
        with_inverse(blueprint, INVERSES[caller.transform])
    inputs = caller.strict_inputs([field.as_input() for field in signature.used])
    annotate(blueprint, signature.used, inputs, example)
    artifact = pack(inputs, blueprint, type(caller.estimator).__name__)

    packed, agree = modelfile.loads(artifact.data), agreement(caller, blueprint)
    compare(caller, packed, inputs, blueprint, example, agree)
    if fault := difference(packed, example, examined.reference, agree):
        raise UnpackableError(f"in its packed form, {fault}")
    return artifact
